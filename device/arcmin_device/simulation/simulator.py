"""Frames with their ground truth, as fast as they can be drawn."""

from collections.abc import Iterator

import numpy as np

from arcmin_device.simulation.behaviour import Participant
from arcmin_device.simulation.render import NOISE_SAMPLES, draw_eye
from arcmin_device.simulation.scene import IRIS_RADIUS_MM, Pose, Truth, eye_offsets_mm, place_eye
from arcmin_device.simulation.textures import eye_texture, skin_texture
from arcmin_device.simulation.views import View, view_for

_HEAD_RANGE_MM = 12.0  # skin is painted this far beyond the frame


class Simulator:
    """Draws one participant in one view. The same seed and calls give the same frames."""

    def __init__(self, view: View | str = "pcr", seed: int = 0) -> None:
        self.view = view = view_for(view) if isinstance(view, str) else view
        self.exposure = 1.0  # a factor on the light
        self.gain = 1.0  # a factor on light and noise
        self._rng = np.random.default_rng([seed, 0])
        self._noise = self._rng.standard_normal(NOISE_SAMPLES + view.width, dtype=np.float32)
        self._offsets = eye_offsets_mm(view)
        self._eyes = [
            eye_texture(seed, eye, min(view.px_per_mm, 32.0), view.iris_contrast) for eye in range(view.eyes)
        ]
        half_width_mm = view.width / view.px_per_mm / 2
        if not view.face:
            half_width_mm = half_width_mm / view.eyes + self._offsets[-1]
        self._skin = skin_texture(
            seed,
            half_width_mm + _HEAD_RANGE_MM,
            view.height / view.px_per_mm / 2 + _HEAD_RANGE_MM,
            min(view.px_per_mm, 16.0),
            self._offsets,
        )

    def truth(self, pose: Pose) -> Truth:
        """The ground truth alone, without the cost of drawing."""
        return Truth(pose, tuple(place_eye(self.view, pose, eye)[1] for eye in range(self.view.eyes)))

    def render(self, pose: Pose) -> tuple[np.ndarray, Truth]:
        """A new uint8 image of this pose, with fresh noise."""
        if not 0 < pose.pupil_mm < 2 * IRIS_RADIUS_MM or not max(abs(pose.x_deg), abs(pose.y_deg)) <= 70:
            raise ValueError(f"no eye can take {pose}")
        view = self.view
        image = np.empty((view.height, view.width), np.uint8)
        light = self.exposure * self.gain
        sensor = (view.brightness * light, light, (view.noise * self.gain) ** 2, view.shot_noise * self.gain)
        truths = []
        for eye, texture in enumerate(self._eyes):
            layout, truth = place_eye(view, pose, eye)
            truths.append(truth)
            draw_eye(
                image,
                view.width * eye // view.eyes,
                view.width * (eye + 1) // view.eyes,
                layout.to_face,
                layout.to_iris,
                (layout.upper_mm, layout.lower_mm),
                (pose.pupil_mm / 2, float(layout.pupil_x_mm)),
                np.array(layout.spots).reshape(-1, 4),
                self._skin.quads,
                texture.quads,
                (float(view.px_per_mm), float(self._skin.per_mm), float(texture.per_mm), self._offsets[eye]),
                sensor,
                self._noise,
                self._rng.bit_generator.random_raw() >> 1,
            )
        return image, Truth(pose, tuple(truths))

    def film(
        self, participant: Participant, seconds: float, fps: float
    ) -> Iterator[tuple[float, np.ndarray, Truth]]:
        """The time, image and truth of each frame, from time 0."""
        for number in range(round(seconds * fps)):
            yield number / fps, *self.render(participant.pose(number / fps))
