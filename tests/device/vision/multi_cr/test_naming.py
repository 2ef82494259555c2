import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arcmin_device.vision.multi_cr.layout import LAYOUTS
from arcmin_device.vision.multi_cr.naming import Evidence, Expectation, Template, complete, name_spots

IRIS_PX = 90.0
ANYWHERE = Expectation(0j, 0.35 * IRIS_PX, 0.35 * IRIS_PX, 0.6)


def names(layout, places, odds=1.5, on_cornea=lambda points: np.abs(points) < IRIS_PX):
    """By geometry alone, unless the odds differ between lights."""
    places = np.array(places, complex)
    odds = np.broadcast_to(odds, (len(places), len(layout.lights)))
    evidence = Evidence(places, np.full(len(places), 3.0), odds, IRIS_PX, on_cornea)
    return name_spots(Template.of(layout), evidence, ANYWHERE)


@given(
    st.sampled_from(list(LAYOUTS)),
    st.floats(15, 45),
    st.floats(-0.9, 0.9),
    st.floats(-0.4, 0.4),
    st.randoms(),
)
def test_a_whole_pattern_is_named_in_any_order_size_and_allowed_turn(name, scale_px, turn, stretch, random):
    layout = LAYOUTS[name]
    gain = layout.stretch**stretch
    shape = layout.points.real * gain + 1j * layout.points.imag / gain
    places = 10 + shape * cmath.rect(scale_px, math.radians(turn * layout.rotation_deg))
    order = random.sample(range(len(places)), len(places))
    assert names(layout, places[order]) == {light: spot for spot, light in enumerate(order)}


@pytest.mark.parametrize("name", ["square4", "house5", "ring8"])
def test_dropout_and_a_stray_spot_cost_names_but_hardly_ever_give_a_wrong_one(name):
    layout, rng, right, wrong = LAYOUTS[name], np.random.default_rng(0), 0, 0
    for _ in range(100):
        shown = np.flatnonzero(rng.random(len(layout.lights)) > 0.16)
        places = 25 * layout.points[shown] + complex(*rng.normal(0, 12, 2)) + rng.normal(0, 0.4, len(shown))
        found = names(layout, [*places, cmath.rect(rng.uniform(50, 85), rng.uniform(0, 7))])
        mistaken = any(spot == len(shown) or shown[spot] != light for light, spot in found.items())
        right, wrong = right + (bool(found) and not mistaken), wrong + mistaken
    assert right >= 75
    assert wrong <= 1


def test_one_side_of_a_rectangle_is_left_unnamed():
    assert names(LAYOUTS["square4"], [-15j, 15j]) == {}


def test_the_maps_tell_which_side_it_is():
    odds = np.array([[3.5, -1, -1, -1], [-1, -1, -1, 3.5]])
    assert names(LAYOUTS["square4"], [-15j, 15j], odds) == {0: 0, 3: 1}


def test_geometry_overrules_maps_that_swap_two_names():
    odds = np.where(np.eye(4)[[1, 0, 2, 3]], 3.5, -1)
    assert names(LAYOUTS["square4"], 25 * LAYOUTS["square4"].points, odds) == {0: 0, 1: 1, 2: 2, 3: 3}


def test_a_ring_turned_by_half_a_step_is_left_unnamed():
    assert names(LAYOUTS["ring8"], LAYOUTS["ring8"].points * cmath.rect(30, math.pi / 8)) == {}


def test_a_doubled_spot_loses_only_its_own_name():
    places = 30 * LAYOUTS["house5"].points
    assert names(LAYOUTS["house5"], [places[0] - 2, *places[1:], places[0] + 2]) == {1: 1, 2: 2, 3: 3, 4: 4}


def test_the_fourth_corner_follows_from_three_of_another_aspect():
    corners = complete(Template.of(LAYOUTS["square4"]), {0: 0j, 1: 40 + 0j, 2: 40 + 22j})
    assert abs(corners[3] - 22j) < 1
