"""Keeps the reflections' names from frame to frame: a glance at each while they are held, a survey in doubt."""

import math
from collections import Counter

import numpy as np

from arcmin_device.vision.finder import Finder
from arcmin_device.vision.multi_cr.layout import Layout
from arcmin_device.vision.multi_cr.naming import Expectation, Template, name_spots
from arcmin_device.vision.multi_cr.pattern import Pattern, Places
from arcmin_device.vision.multi_cr.survey import MIN_STRENGTH, HeatMaps, Survey, survey
from arcmin_device.vision.pupil_refiner import Pupil
from arcmin_device.vision.spots import Spot, spot_at

MAX_CHECK_INTERVAL = 256  # frames
MAX_RETRY_INTERVAL = 16  # a survey on every frame without reflections would hold up a fast camera
FOLLOWS_PUPIL = (
    0.7  # a turning eye moves the pattern about half as far as the pupil, a moving head just as far
)
MIN_WHOLE_AREA = 0.7  # a smaller spot, for that light, is cut by a lid and its centre is off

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
        self._newcomers: set[int] = set()
        self._held_frames = self._next_check = self._missing_frames = 0
        self._failures = self._wait_frames = 0
        self._failed_at = 0j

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
        spots = self._acquire(frame, pupil, spots)
        self._next_check = self._held_frames + min(3 + 4 * self._held_frames, MAX_CHECK_INTERVAL)
        self._failures = 0 if spots else self._failures + 1
        self._wait_frames, self._failed_at = min(self._failures // 8, MAX_RETRY_INTERVAL), centre
        return spots

    def settle(self, spots: Spots, places: Places, pupil: Pupil) -> Pattern | None:
        """Takes the exact centres of the spots that `locate` returned."""
        if len(places) < 2:
            self._missing_frames += 1
            return None
        self._pupil = complex(*pupil.ellipse[:2])
        whole = self._whole(spots, places)
        if self.pattern is None:
            self.pattern = Pattern(self._nominal, whole, self._pupil)
        else:
            self.pattern.update(whole, self._pupil)
        if self._held_frames % 16 == 0 or not self._spacing_px:
            self._spacing_px = self.pattern.spacing_px()
        self._radius_px = sorted(spot.radius_px for spot in spots.values())[len(spots) // 2]
        self._held_frames, self._missing_frames = self._held_frames + 1, 0
        return self.pattern

    def _whole(self, spots: Spots, places: Places) -> Places:
        areas = {light: spots[light].radius_px ** 2 * spots[light].aspect for light in places}
        ratios = {light: area / self._areas.setdefault(light, area) for light, area in areas.items()}
        usual = sorted(ratios.values())[len(ratios) // 2]
        for light, area in areas.items():
            self._areas[light] += (0.2 if ratios[light] > 1 else 0.01) * (area - self._areas[light])
        whole = {light: at for light, at in places.items() if ratios[light] > MIN_WHOLE_AREA * usual}
        return whole if len(whole) >= 2 else places

    def _hold(self, frame: np.ndarray, pupil: Pupil, pattern: Pattern) -> Spots:
        """The quick way, for when no spot can have reached its neighbour's place."""
        moved = complex(*pupil.ellipse[:2]) - self._pupil
        doubt_px = 0.5 + 0.4 * abs(moved)
        if doubt_px > 0.3 * self._spacing_px:
            return {}
        centre, spots, newcomers = pattern.centre + FOLLOWS_PUPIL * moved, {}, set()
        for light, point in enumerate(pattern.shape):
            at, seen = centre + pattern.scale_px * point, light in pattern.seen
            within_px = min(doubt_px + 1 if seen else math.inf, 0.3 * self._spacing_px)
            spot = spot_at(frame, at.real, at.imag, within_px, self._radius_px, pupil, self._level)
            if spot is None or spot.strength < MIN_STRENGTH:
                continue
            if 0.55 < (spot.radius_px + 1) / (self._radius_px + 1) < 1.8:
                if seen:
                    spots[light] = spot
                else:
                    newcomers.add(light)
        agreeing = pattern.agreeing({light: complex(spot.x, spot.y) for light, spot in spots.items()})
        # Only a survey may name a light for the first time, or judge a spot that is out of line.
        newcomers |= spots.keys() - agreeing.keys()
        if newcomers - self._newcomers:
            self._next_check = 0
        self._newcomers = newcomers
        return {light: spots[light] for light in agreeing}

    def _acquire(self, frame: np.ndarray, pupil: Pupil, held: Spots) -> Spots:
        found = survey(frame, pupil, self._finder, self._heat_maps, len(self._nominal.points), self._level)
        if found is None:
            return held
        self.counts[found.count] += 1
        centre, iris_px = complex(*pupil.ellipse[:2]), found.evidence.iris_px
        # The lights are somewhere between the camera and where the eye looks.
        anywhere = Expectation(centre - 0.45 * iris_px * found.direction, 0.35 * iris_px, 0.35 * iris_px, 0.6)
        fresh = _named(self._nominal, found, anywhere)
        if self.pattern is None:
            return fresh
        recalled = held or self._recall(found, centre, self.pattern)
        if recalled and not _conflict(fresh, recalled):
            return fresh | recalled
        if recalled and len(fresh) <= len(recalled) and len(self.pattern.seen) > len(fresh):
            return recalled
        if recalled or len(fresh) > 2 or len(fresh) == len(self.pattern.shape):
            # What was remembered no longer fits. Between two equal claims neither is believed.
            self.reset()
            return fresh if len(fresh) > len(recalled) else {}
        return {} if self._missing_frames < MAX_CHECK_INTERVAL else fresh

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
