"""Keeps the names from frame to frame: a glance at each reflection while they are held, a survey in doubt."""

import math
from collections import Counter

import numpy as np

from arcmin_device.vision.finder import Finder
from arcmin_device.vision.multi_cr.cornea import ROUND_RAD, on_cornea
from arcmin_device.vision.multi_cr.glance import area, glance
from arcmin_device.vision.multi_cr.layout import Layout
from arcmin_device.vision.multi_cr.naming import Expectation, Template, name_spots
from arcmin_device.vision.multi_cr.pattern import Pattern, Places
from arcmin_device.vision.multi_cr.survey import MIN_STRENGTH, HeatMaps, Survey, survey
from arcmin_device.vision.pupil_refiner import Pupil
from arcmin_device.vision.spots import Spot, spot_at

MIN_CHECK_INTERVAL, PAIR_CHECK_INTERVAL, MAX_CHECK_INTERVAL = 4, 64, 256  # frames
MAX_RETRY_INTERVAL = 16  # a survey on every frame without reflections would hold up a fast camera
FOLLOWS_PUPIL = (
    0.7  # a turning eye moves the pattern about half as far as the pupil, a moving head just as far
)
MAX_AREA_LOSS = 0.12
AREA_RATE = 0.02
TURN_RADIUS = 1.75  # of the pupil about the eye's centre, in iris radii
OUTER_STEP = 0.04  # of the iris's radius: about a degree

Spots = dict[int, Spot]


class PatternFollower:
    """`counts` tallies how many reflections the surveys have seen, whatever the layout says."""

    def __init__(self, layout: Layout, finder: Finder, heat_maps: HeatMaps, level: float | None) -> None:
        self._nominal, self._finder, self._heat_maps, self._level = (
            Template.of(layout),
            finder,
            heat_maps,
            level,
        )
        self.counts: Counter[int] = Counter()
        self.reset()

    def reset(self) -> None:
        self.pattern: Pattern | None = None
        self._pupil = 0j  # when the pattern was last seen
        self._radius_px = self._spacing_px = 0.0
        self._areas: dict[int, float] = {}
        self._examined: Spots = {}
        self._newcomers: set[int] = set()
        self._disputed: set[int] = set()
        self._held_frames = self._last_check = self._next_check = self._missing_frames = 0
        self._failures = self._wait_frames = 0
        self._failed_at = 0j
        self._iris_px = 0.0
        self._direction = self._surveyed_at = 0j  # the eye's turn and the pupil's place at the last survey
        self._outer: set[int] = set()
        self._outer_at = complex(math.inf)

    def miss(self) -> None:
        """A frame without a pupil."""
        self._missing_frames += 1
        self._failures = self._wait_frames = 0

    def locate(self, frame: np.ndarray, pupil: Pupil) -> Spots:
        """The spots by light: two or more, or none. Call `settle` next."""
        spots = self._hold(frame, pupil, self.pattern) if self.pattern and not self._missing_frames else {}
        if spots and self._held_frames < self._next_check:
            return spots
        centre = complex(*pupil.ellipse[:2])
        self._wait_frames -= 1
        if self._wait_frames > 0 and abs(centre - self._failed_at) < 0.2 * pupil.ellipse.radius_px:
            return {}
        found = survey(frame, pupil, self._finder, self._heat_maps, len(self._nominal.points), self._level)
        if found:
            spots = self._acquire(found, centre, spots)
            self._iris_px = found.evidence.iris_px
            self._direction, self._surveyed_at = found.direction, centre
        self._examined = dict(spots)
        # Two spots hardly check each other; a whole pattern leaves no other way to name it.
        longest = PAIR_CHECK_INTERVAL if len(spots) == 2 else MAX_CHECK_INTERVAL
        longest *= 4 if len(spots) == len(self._nominal.points) > 2 else 1
        self._last_check = self._held_frames
        self._next_check = self._held_frames + min(MIN_CHECK_INTERVAL + 16 * self._held_frames, longest)
        self._failures = 0 if spots else self._failures + 1
        self._wait_frames, self._failed_at = min(self._failures // 8, MAX_RETRY_INTERVAL), centre
        return spots

    def settle(self, spots: Spots, places: Places, pupil: Pupil) -> Pattern | None:
        """Takes the exact centres of the spots that `locate` returned."""
        if len(places) < 2:
            self._missing_frames += 1
            return None
        before, self._pupil = self._pupil, complex(*pupil.ellipse[:2])
        self._radius_px = sorted(spot.radius_px for spot in spots.values())[len(spots) // 2]
        losses = self._losses(spots, places, abs(self._pupil - before))
        whole = {light: at for light, at in places.items() if losses[light] < 1}
        whole = whole if len(whole) >= 2 else places
        outer = self._find_outer(whole, pupil)
        whole = {light: at for light, at in whole.items() if light not in outer}
        if self.pattern is None:
            self.pattern = Pattern(self._nominal, whole, self._pupil)
        else:
            self.pattern.update(whole, self._pupil, learn=all(losses[light] < 0.5 for light in whole))
        self.pattern.carry({light: places[light] for light in outer})
        if self._held_frames % 16 == 0 or not self._spacing_px:
            self._spacing_px = self.pattern.spacing_px()
        self._held_frames, self._missing_frames = self._held_frames + 1, 0
        return self.pattern

    def _find_outer(self, places: Places, pupil: Pupil) -> set[int]:
        """The lights on the cornea's flat rim, if enough others remain. Judged anew when the eye moves."""
        if len(places) > 2 and abs(self._pupil - self._outer_at) > OUTER_STEP * self._iris_px:
            points = np.array(list(places.values()))
            direction = self._direction + (self._pupil - self._surveyed_at) / (TURN_RADIUS * self._iris_px)
            chances = on_cornea(points, pupil.ellipse, self._iris_px, direction, ROUND_RAD)
            self._outer = {light for light, chance in zip(places, chances, strict=True) if chance < 0.5}
            self._outer_at = self._pupil
        inner = places.keys() - self._outer
        enough = len(inner) >= 2 or (self.pattern and inner & self.pattern.seen)
        return self._outer & places.keys() if enough else set()

    def _losses(self, spots: Spots, places: Places, moved_px: float) -> dict[int, float]:
        """How much smaller than usual each spot is. From 1 on, a lid cuts it and its centre is off."""
        # A spot is smaller on the pupil than on the iris, so what is usual changes when the eye moves.
        ratios, rate = {}, min(AREA_RATE + (moved_px / self._radius_px) ** 2, 1)
        for light in places:
            now = area(spots[light])
            before = self._areas.get(light, now)
            ratios[light] = now / before
            self._areas[light] = before + rate * (now - before)
        usual = sorted(ratios.values())[len(ratios) // 2]
        tolerance = max(MAX_AREA_LOSS, 0.45 / self._radius_px)  # a small spot's area is a few whole pixels
        return {light: (1 - ratio / usual) / tolerance for light, ratio in ratios.items()}

    def _hold(self, frame: np.ndarray, pupil: Pupil, pattern: Pattern) -> Spots:
        """The quick way, for when no spot can have reached its neighbour's place."""
        moved = complex(*pupil.ellipse[:2]) - self._pupil
        doubt_px, reach_px = 0.5 + 0.4 * abs(moved), 0.3 * self._spacing_px
        if doubt_px > reach_px:
            return {}
        centre, spots, newcomers = pattern.centre + FOLLOWS_PUPIL * moved, {}, set()
        for light, point in enumerate(pattern.shape):
            at = centre + pattern.scale_px * point
            if light not in pattern.seen:
                if self._examine(frame, pupil, at, reach_px):
                    newcomers.add(light)
            elif (like := self._examined.get(light)) and (
                spot := glance(frame, at, like, pupil.iris_level, self._level)
            ):
                spots[light] = spot
            elif spot := self._examine(frame, pupil, at, min(doubt_px + 1, reach_px)):
                spots[light] = self._examined[light] = spot
            else:
                self._examined.pop(light, None)
        agreeing = pattern.agreeing({light: complex(spot.x, spot.y) for light, spot in spots.items()})
        # Only a survey may name a light for the first time, or judge a spot that is out of line.
        newcomers |= spots.keys() - agreeing.keys()
        if newcomers - self._newcomers:
            self._next_check = min(self._next_check, self._last_check + MIN_CHECK_INTERVAL)
        self._newcomers = newcomers
        return {light: spots[light] for light in agreeing}

    def _examine(self, frame: np.ndarray, pupil: Pupil, at: complex, within_px: float) -> Spot | None:
        spot = spot_at(frame, at.real, at.imag, within_px, self._radius_px, pupil, self._level)
        if (
            spot
            and spot.strength >= MIN_STRENGTH
            and 0.55 < (spot.radius_px + 1) / (self._radius_px + 1) < 1.8
        ):
            return spot
        return None

    def _acquire(self, found: Survey, centre: complex, held: Spots) -> Spots:
        self.counts[found.reflections] += 1
        iris_px = found.evidence.iris_px
        # The lights are somewhere between the camera and where the eye looks.
        anywhere = Expectation(centre - 0.65 * iris_px * found.direction, 0.24 * iris_px, 0.35 * iris_px, 0.6)
        fresh = _named(self._nominal, found, anywhere)
        if self.pattern is None:
            return fresh
        recalled = held or self._recall(found, centre, self.pattern)
        if recalled and not _conflict(fresh, recalled):
            return self._in_line(fresh, held, self.pattern) if held else fresh | recalled
        if recalled and len(fresh) <= len(recalled) and len(self.pattern.seen) > len(fresh):
            return recalled
        if recalled or len(fresh) > 2 or len(fresh) == len(self.pattern.shape):
            # What was remembered no longer fits. Between two equal claims neither is believed.
            self.reset()
            return fresh if len(fresh) > len(recalled) else {}
        return {} if self._missing_frames < MAX_CHECK_INTERVAL else fresh

    def _in_line(self, fresh: Spots, held: Spots, pattern: Pattern) -> Spots:
        """Adds to the held spots. One that defies the remembered shape must be named by two surveys."""
        spots = fresh | held
        places = {light: complex(*spots[light][:2]) for light in spots.keys() & pattern.seen}
        disputed = places.keys() - pattern.agreeing(places).keys() - held.keys()
        pattern.seen -= disputed & self._disputed
        self._disputed = disputed - self._disputed
        return {light: spot for light, spot in spots.items() if light not in self._disputed}

    def _recall(self, found: Survey, pupil: complex, pattern: Pattern) -> Spots:
        moved, gap = pupil - self._pupil, min(self._missing_frames / 20, 1)
        doubt_px = 1.5 + 0.3 * abs(moved) + 0.08 * gap * found.evidence.iris_px
        expected = Expectation(
            pattern.centre + FOLLOWS_PUPIL * moved, doubt_px, pattern.scale_px, 0.07 + 0.05 * gap
        )
        return _named(pattern.template(), found, expected)


def _named(template: Template, found: Survey, expected: Expectation) -> Spots:
    return {
        light: found.spots[spot] for light, spot in name_spots(template, found.evidence, expected).items()
    }


def _conflict(these: Spots, those: Spots) -> bool:
    """Whether one spot has two names, or one name two spots."""
    return any(
        (light == other) != (math.dist(spot[:2], second[:2]) < 1 + 0.5 * spot.radius_px)
        for light, spot in these.items()
        for other, second in those.items()
    )
