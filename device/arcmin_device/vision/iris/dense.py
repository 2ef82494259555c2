"""The default method: each frame is aligned with a keyframe, so errors do not add up from frame to frame."""

import math
from typing import NamedTuple

import numpy as np

from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.iris.keyframe import Keyframe, Pose, foreshortening
from arcmin_device.vision.iris.motion import PATIENCE_S, Motion
from arcmin_device.vision.iris.pattern import Fit
from arcmin_device.vision.iris.segmentation import segment_iris
from arcmin_device.vision.iris.warp import Warp, turn_rad
from arcmin_device.vision.network import Network

MAX_KEYFRAMES = 24
FADED = 0.75  # of the best match that a keyframe has had
NEAR = 0.8  # of a keyframe's reach
HANDOVER_S = 1.0
RETRY_S = 0.1  # between costly attempts that keep failing
STILL_RADII_S = 1.0  # about 30 degrees a second; a faster eye is blurred


class Held(NamedTuple):
    """The last frame that was measured."""

    keyframe: Keyframe
    warp: Warp
    pupil: Ellipse

    @classmethod
    def at_rest(cls, keyframe: Keyframe) -> "Held":
        return cls(keyframe, Warp.rigid(np.array(keyframe.pupil[:2]), np.eye(2)), keyframe.pupil)

    @property
    def pose(self) -> Pose:
        return self.keyframe.pose(self.warp)

    def align(self, frame: np.ndarray, pupil: Ellipse) -> Fit | None:
        """The pupil says where to start; the result does not depend on it."""
        shift, matrix, stretch = self.warp
        step = (pupil.x - self.pupil.x, pupil.y - self.pupil.y)
        if math.hypot(*step) > 0.05 * self.keyframe.radius_px:
            matrix = foreshortening(self.pupil, pupil) @ matrix
        stretch = stretch.copy()
        stretch[0] += pupil.axes_px[0] - self.pupil.axes_px[0]
        return self.keyframe.align(frame, Warp(shift + step, matrix, stretch), pupil)


class DenseAlignment:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._keyframes: list[Keyframe] = []  # oldest first
        self._held: Held | None = None
        self._trial: Held | None = None  # a fresh start that the next frame has yet to confirm
        self._handover = np.zeros(3)  # x, y and torsion by which the last keyframe disagreed with this one
        self._missed = False
        self._status = "no_iris"
        self._unmatched_s = self._faded_s = self._wait_s = 0.0
        self.radius_px = math.nan
        self.restarts = 0

    def follow(self, frame: np.ndarray, pupil: Ellipse | None, step_s: float) -> Motion | str:
        self._wait_s -= step_s
        if self._held is None:
            motion = self._start(frame, pupil) if pupil else None
        elif pupil is None:
            motion = self._follow_without_pupil(frame, self._held)
        else:
            motion = self._follow(frame, pupil, self._held, step_s)
        self._missed = motion is None
        return motion or self._status

    def _start(self, frame: np.ndarray, pupil: Ellipse) -> Motion | None:
        if self._wait_s > 0:
            return None
        held = self._new_keyframe(frame, pupil, Pose(np.array(pupil[:2]), np.eye(2)))
        if held is None:
            return None
        self._keep(held)
        return self._motion(held, 1.0)

    def _follow_without_pupil(self, frame: np.ndarray, held: Held) -> Motion | None:
        fit = None if self._missed else held.align(frame, held.pupil)
        if fit is None or fit.match < max(FADED, 0.95 * held.keyframe.best_match):
            return None
        x, y = (held.pupil[:2] + fit.warp.shift - held.warp.shift).tolist()
        self._held = Held(held.keyframe, fit.warp, held.pupil._replace(x=x, y=y))
        return self._motion(self._held, fit.match)

    def _follow(self, frame: np.ndarray, pupil: Ellipse, held: Held, step_s: float) -> Motion | None:
        keyframe, fit = held.keyframe, held.align(frame, pupil)
        if fit is None or (fit.match < 0.6 * keyframe.best_match and self._wait_s <= 0):
            keyframe, fit = self._search(frame, pupil, held, fit)
        trial, self._trial = self._trial, None
        if fit is None and trial and (fit := trial.align(frame, pupil)):
            keyframe = trial.keyframe
            self._keep(trial)
            self.restarts += 1
        if fit is None:
            self._lose(frame, pupil, held, step_s)
            return None
        keyframe.best_match = max(keyframe.best_match, fit.match)
        self._unmatched_s = 0.0
        self._faded_s = self._faded_s + step_s if fit.match < FADED * keyframe.best_match else 0.0
        self._held = now = Held(keyframe, fit.warp, pupil)
        moved = math.dist(pupil[:2], held.pupil[:2]) / keyframe.radius_px
        # What is left of a handover fades slowly, or hides in a jump of the eye.
        self._handover *= max(1 - step_s / HANDOVER_S - (5 * moved if moved > 0.02 else 0), 0)
        motion = self._motion(now, fit.match)
        if self._wait_s <= 0 and (moved < STILL_RADII_S * step_s + 0.002 or keyframe.distance(pupil) > 2):
            self._renew(frame, now)
        return motion

    def _search(
        self, frame: np.ndarray, pupil: Ellipse, held: Held, rival: Fit | None
    ) -> tuple[Keyframe, Fit | None]:
        """Without trust in the last frame: after a blink, or a saccade between two frames."""
        if self._unmatched_s > PATIENCE_S and self._wait_s > 0:
            return held.keyframe, None
        for keyframe in self._by_merit(pupil)[:2]:
            fit = keyframe.search(frame, pupil, turn_rad(held.pose.matrix))
            if fit and (rival is None or fit.match > rival.match + 0.1):
                if keyframe is not held.keyframe:
                    self._handover[:] = 0
                return keyframe, fit
        if rival:
            self._wait_s = RETRY_S
        return held.keyframe, rival

    def _by_merit(self, pupil: Ellipse) -> list[Keyframe]:
        """Near ones come oldest first: fewer handovers lie between them and the first frame."""
        return sorted(self._keyframes, key=lambda keyframe: max(keyframe.distance(pupil), NEAR))

    def _renew(self, frame: np.ndarray, now: Held) -> None:
        """Changes the keyframe for the next frame. Both are fitted to this one, so there is no step."""
        pupil = now.pupil
        distance, best = now.keyframe.distance(pupil), self._by_merit(pupil)[0]
        if best is not now.keyframe and best.distance(pupil) < min(NEAR, distance + 0.3):
            fit = best.align(frame, best.warp(now.pose, pupil), pupil)
            if fit and fit.match > (FADED + 0.05) * best.best_match:
                self._held = Held(best, fit.warp, pupil)
                self._handover += _numbers(now.pose) - _numbers(self._held.pose)
                return
            self._wait_s = RETRY_S
        needed = distance > 1 or self._faded_s > PATIENCE_S
        if needed and (held := self._new_keyframe(frame, pupil, now.pose)):
            self._keep(held)

    def _lose(self, frame: np.ndarray, pupil: Ellipse, held: Held, step_s: float) -> None:
        if not self._missed:
            self._status = "low_texture"
        self._unmatched_s += step_s
        if self._unmatched_s > PATIENCE_S and self._wait_s <= 0:
            place, matrix = held.pose
            self._trial = self._new_keyframe(frame, pupil, Pose(place + pupil[:2] - held.pupil[:2], matrix))
            self._wait_s = RETRY_S

    def _new_keyframe(self, frame: np.ndarray, pupil: Ellipse, pose: Pose) -> Held | None:
        segment = segment_iris(self._network, frame, pupil, self.radius_px if self._held else None)
        if segment and self._held and not 0.7 < segment.limbus.axes_px[0] / self.radius_px < 1.4:
            segment = None  # in a blink, something else may pass for the pupil
        keyframe = Keyframe(frame, segment, pose) if segment else None
        if keyframe is None or keyframe.fine.is_empty:
            self._status, self._wait_s = "no_iris", RETRY_S
            return None
        self._status = "low_texture"
        if not keyframe.fine.stands_out(frame):
            self._wait_s = RETRY_S
            return None
        return Held.at_rest(keyframe)

    def _keep(self, held: Held) -> None:
        self._keyframes.append(held.keyframe)
        if len(self._keyframes) > MAX_KEYFRAMES:
            del self._keyframes[MAX_KEYFRAMES // 2]
        self._held, self._faded_s, self.radius_px = held, 0.0, held.keyframe.radius_px

    def _motion(self, held: Held, confidence: float) -> Motion:
        x, y, torsion_deg = (_numbers(held.pose) + self._handover).tolist()
        return Motion(x, y, torsion_deg, confidence)


def _numbers(pose: Pose) -> np.ndarray:
    return np.array((*pose.place.tolist(), math.degrees(turn_rad(pose.matrix))))
