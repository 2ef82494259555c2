"""How the participant moves. Decisions fall on a fixed tick and movements are functions of time, so the
same seed gives the same movements at any frame rate."""

import heapq
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from math import cos, exp, inf, pi, sin
from typing import NamedTuple

import numpy as np

from arcmin_device.simulation.scene import REST_PUPIL_MM, Pose

RANGE_DEG = 45.0  # the eye turns no further, wherever the target is
_TICK_S = 0.01
_PURSUIT_LATENCY_S = 0.11
_PURSUIT_LAG_S = 0.05
_PURSUIT_GAIN = 0.95
_CATCH_UP_DEG = 0.6
_REFRACTORY_S = 0.14
_PUPIL_LATENCY_S = 0.25
_WAVES = 24


@dataclass(frozen=True)
class Behaviour:
    drift_deg: float = 0.03  # the SD on each axis
    microsaccades_per_s: float = 1.2
    blinks_per_s: float = 0.17
    latency_s: float = 0.2
    saccade_error: float = 0.04  # the mean undershoot, as a part of the amplitude
    pupil_mm: float = REST_PUPIL_MM  # before a screen of luminance 0.5
    hippus_mm: float = 0.08
    torsion_deg: float = 0.05
    head_mm: float = 0.15  # the SD on each axis
    head_roll_deg: float = 0.03
    looks_around: bool = True  # while there is no target


# Does only what it is told.
STILL = Behaviour(
    drift_deg=0,
    microsaccades_per_s=0,
    blinks_per_s=0,
    saccade_error=0,
    hippus_mm=0,
    torsion_deg=0,
    head_mm=0,
    head_roll_deg=0,
    looks_around=False,
)


class Event(NamedTuple):
    kind: str  # "saccade", "microsaccade" (under 1 degree) or "blink"
    start_s: float
    end_s: float
    amplitude_deg: float
    peak_velocity_deg_s: float


def saccade_duration_s(amplitude_deg: float) -> float:
    """The main sequence. With a minimum-jerk profile, 0.2 degree peaks at 17 deg/s and 10 degrees at 390."""
    return 0.021 + 0.0027 * amplitude_deg


def _within_range(gaze: complex) -> complex:
    return complex(*(min(max(part, -RANGE_DEG), RANGE_DEG) for part in (gaze.real, gaze.imag)))


class Participant:
    """Script it first or as it goes, and ask for poses at times that never decrease.

    Directions are held as complex numbers, x + iy in degrees.
    """

    def __init__(self, behaviour: Behaviour | None = None, seed: int = 0) -> None:
        self.behaviour = behaviour or Behaviour()
        self.events: deque[Event] = deque(maxlen=100_000)  # each is added as it starts
        self._rng = rng = np.random.default_rng([seed, 3])
        self._agenda: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = count()

        # Drift, torsion, hippus and the head are sums of sines. Drift has the spectrum of a random walk.
        bands_hz = np.array([(0.4, 30)] * 2 + [(0.1, 3), (0.05, 0.6)] + [(0.05, 1.2)] * 4)
        spread = (np.arange(_WAVES) + rng.random((len(bands_hz), _WAVES))) / _WAVES
        hertz = bands_hz[:, :1] * (bands_hz[:, 1:] / bands_hz[:, :1]) ** spread
        self._rates = 2 * pi * hertz
        self._phases = rng.uniform(0, 2 * pi, hertz.shape)
        self._weights = np.sqrt(2 / hertz / (1 / hertz).sum(axis=1, keepdims=True))

        self._origin = self._velocity = self._wanted_velocity = 0j  # of the smooth movement, at `_since_s`
        self._since_s = 0.0
        self._saccades: list[tuple[float, float, complex]] = []  # under way: start, duration, step
        self._target = (0.0, 0j, 0j)  # as perceived: a time, its place then, its velocity
        self._scripted = 0j  # added by `add_saccade`, and not to be corrected
        self._off_target = False
        self._free_at_s = 0.0  # no saccade starts before this
        self._roam_at_s = 0.4
        self._seen_at_s = 0.0
        self._blink = (-inf, 0.0)
        self._pupil = (0.0, 0.0, 0.0)  # a time, the log of the dilation then, and where that is heading
        self._at(0.0, self._tick)

    def show_target(
        self, time_s: float, x_deg: float, y_deg: float, vx_deg_s: float = 0.0, vy_deg_s: float = 0.0
    ) -> None:
        """A target appears, and moves on at this velocity. The eye follows after its latency."""
        velocity = complex(vx_deg_s, vy_deg_s)

        def perceive(_: float) -> None:
            self._target = (time_s, complex(x_deg, y_deg), velocity)
            self._scripted = 0j
            self._off_target = True

        def appear(now_s: float) -> None:
            self._roam_at_s = inf
            latency_s = self.behaviour.latency_s * self._rng.lognormal(0, 0.12)
            self._seen_at_s = max(self._seen_at_s, now_s + latency_s)  # targets are seen in order
            self._at(self._seen_at_s, perceive)
            self._at(now_s + _PURSUIT_LATENCY_S, lambda then_s: self._pursue(then_s, velocity))

        self._at(time_s, appear)

    def hide_target(self, time_s: float) -> None:
        def stop(now_s: float) -> None:
            self._pursue(now_s, 0j)
            self._target = (now_s, self._target_at(now_s) - self._scripted, 0j)

        def vanish(now_s: float) -> None:
            self._roam_at_s = now_s + 1.0
            self._at(max(self._seen_at_s, now_s + _PURSUIT_LATENCY_S), stop)

        self._at(time_s, vanish)

    def set_luminance(self, time_s: float, luminance: float) -> None:
        """From 0 (black) to 1 (white)."""

        def respond(now_s: float) -> None:
            self._pupil = (now_s, self._dilation(now_s), 0.6 * (0.5 - min(max(luminance, 0), 1)))

        self._at(time_s + _PUPIL_LATENCY_S, respond)

    def add_saccade(self, time_s: float, dx_deg: float, dy_deg: float = 0.0) -> None:
        """A saccade of exactly this size starts at exactly this time, and the eye stays where it lands."""

        def start(now_s: float) -> None:
            self._scripted += complex(dx_deg, dy_deg)
            self._start_saccade(now_s, complex(dx_deg, dy_deg))

        self._at(time_s, start)

    def add_blink(self, time_s: float, duration_s: float = 0.25) -> None:
        self._at(time_s, lambda now_s: self._start_blink(now_s, duration_s))

    def pose(self, time_s: float) -> Pose:
        while self._agenda[0][0] <= time_s:
            due_s, _, action = heapq.heappop(self._agenda)
            action(due_s)
        gaze = self._smooth(time_s)[0]
        for start_s, duration_s, step in self._saccades:
            t = min((time_s - start_s) / duration_s, 1.0)
            gaze += step * t**3 * (10 - 15 * t + 6 * t * t)
        waves = (self._weights * np.sin(self._rates * time_s + self._phases)).sum(axis=1).tolist()
        habits = self.behaviour
        gaze = _within_range(gaze + habits.drift_deg * complex(waves[0], waves[1]))
        return Pose(
            gaze.real,
            gaze.imag,
            habits.torsion_deg * waves[2],
            habits.pupil_mm * exp(self._dilation(time_s)) + habits.hippus_mm * waves[3],
            (habits.head_mm * waves[4], habits.head_mm * waves[5], habits.head_mm * waves[6]),
            habits.head_roll_deg * waves[7],
            self._closure(time_s),
        )

    def _at(self, time_s: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._order), action))

    def _tick(self, now_s: float) -> None:
        self._at(now_s + _TICK_S, self._tick)
        habits, rng = self.behaviour, self._rng
        if now_s < self._free_at_s:
            return
        self._origin += sum(step for start_s, length_s, step in self._saccades if start_s + length_s <= now_s)
        self._saccades = [saccade for saccade in self._saccades if saccade[0] + saccade[1] > now_s]
        if habits.looks_around and now_s >= self._roam_at_s:
            self._target = (now_s, complex(rng.uniform(-10, 10), rng.uniform(-7, 7)), 0j)
            self._roam_at_s = now_s + rng.uniform(0.3, 1.3)
            self._off_target = True
        gaze, velocity = self._smooth(now_s)
        error = self._target_at(now_s) - gaze
        if abs(error) > (0.04 if self._off_target else _CATCH_UP_DEG):
            error += (self._target[2] - velocity) * saccade_duration_s(abs(error))
            miss = habits.saccade_error * complex(rng.normal(1, 0.5), rng.normal(0, 0.3))
            self._start_saccade(now_s, error * (1 - miss))
            self._off_target = abs(error * miss) > 0.08
            return
        self._off_target = False
        chance = rng.random() / _TICK_S
        if chance < habits.blinks_per_s:
            if now_s > self._blink[0] + 1.0 and now_s > 1.0:
                self._start_blink(now_s, rng.uniform(0.2, 0.3))
        elif chance < habits.blinks_per_s + habits.microsaccades_per_s * 0.7 and not self._target[2]:
            # They come in pairs, mostly horizontal: one leaves the target, and the next returns.
            angle = rng.normal(0, 0.5) + pi * rng.integers(2)
            amplitude = min(max(rng.lognormal(-1.4, 0.4), 0.1), 0.9)
            self._start_saccade(now_s, amplitude * complex(cos(angle), sin(angle)))
            self._free_at_s += rng.uniform(0, 0.1)
            self._off_target = True

    def _target_at(self, time_s: float) -> complex:
        since_s, place, velocity = self._target
        return _within_range(place + velocity * (time_s - since_s) + self._scripted)

    def _smooth(self, time_s: float) -> tuple[complex, complex]:
        """Direction and velocity, without drift and without saccades that are under way."""
        elapsed_s = time_s - self._since_s
        excess = self._velocity - self._wanted_velocity
        left = exp(-elapsed_s / _PURSUIT_LAG_S)
        moved = self._wanted_velocity * elapsed_s + excess * _PURSUIT_LAG_S * (1 - left)
        return _within_range(self._origin + moved), self._wanted_velocity + excess * left

    def _pursue(self, now_s: float, velocity: complex) -> None:
        self._origin, self._velocity = self._smooth(now_s)
        self._since_s, self._wanted_velocity = now_s, _PURSUIT_GAIN * velocity

    def _start_saccade(self, now_s: float, step: complex) -> None:
        amplitude = abs(step)
        duration_s = saccade_duration_s(amplitude)
        self._saccades.append((now_s, duration_s, step))
        self._free_at_s = max(self._free_at_s, now_s + duration_s + _REFRACTORY_S)
        kind = "microsaccade" if amplitude < 1 else "saccade"
        self.events.append(Event(kind, now_s, now_s + duration_s, amplitude, 1.875 * amplitude / duration_s))

    def _start_blink(self, now_s: float, duration_s: float) -> None:
        self._blink = (now_s, duration_s)
        self._free_at_s = max(self._free_at_s, now_s + duration_s + 0.05)
        self.events.append(Event("blink", now_s, now_s + duration_s, 0.0, 0.0))

    def _closure(self, time_s: float) -> float:
        start_s, duration_s = self._blink
        if time_s >= start_s + duration_s:
            return 0.0
        phase = (time_s - start_s) / duration_s
        t = min(phase / 0.25, 1.0, (1 - phase) / 0.55)  # quick to close, shut for a while, slow to open
        return t * t * (3 - 2 * t)

    def _dilation(self, time_s: float) -> float:
        since_s, start, goal = self._pupil
        lag_s = 0.3 if goal < start else 1.2  # a pupil constricts faster than it dilates
        return goal + (start - goal) * exp((since_s - time_s) / lag_s)
