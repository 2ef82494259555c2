"""Dual-Purkinje frames drawn from plain formulas, independently of the simulator."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scene:
    size: tuple[int, int] = (480, 360)
    p1: tuple[float, float] | None = (190.3, 200.6)
    p4: tuple[float, float] | None = (290.7, 150.2)
    p1_kind: str = "clipped"  # a saturated Gaussian; or "disc", "gaussian" or "halo"
    p1_radius: float = 20.0
    p4_sigma: float = 3.5
    p4_height: float = 70.0
    ground: float = 15.0
    slope: float = 0.0  # grey levels across the frame
    pupil: tuple[float, float, float] | None = None  # x, y and radius
    iris: float = 60.0
    others: tuple[tuple[float, float, float, float], ...] = ()  # Gaussians: x, y, sigma and height
    noise: float = 2.0

    def draw(self, rng):
        width, height = self.size
        x, y = np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)[:, None]

        def bell(centre_x, centre_y, sigma, peak):
            return (
                peak
                * np.exp(-0.5 * ((x - centre_x) / sigma) ** 2)
                * np.exp(-0.5 * ((y - centre_y) / sigma) ** 2)
            )

        def disc(centre_x, centre_y, radius):
            return 0.5 - 0.5 * np.tanh(np.hypot(x - centre_x, y - centre_y) - radius)

        image = (
            self.ground
            + self.slope * x / width
            + self.noise * rng.standard_normal((height, width), np.float32)
        )
        if self.pupil:
            image += (self.iris - self.ground) * (1 - disc(*self.pupil))
        if self.p1 and self.p1_kind == "disc":
            image += 300 * disc(*self.p1, self.p1_radius)
        elif self.p1 and self.p1_kind == "gaussian":
            image += bell(*self.p1, self.p1_radius / 1.18, 210)
        elif self.p1:
            image += bell(*self.p1, self.p1_radius / 2.85, 7000)
            if self.p1_kind == "halo":
                image += bell(*self.p1, 1.5 * self.p1_radius, 50)
        for spot in self.others + (((*self.p4, self.p4_sigma, self.p4_height),) if self.p4 else ()):
            image += bell(*spot)
        return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def error_px(found, scene):
    """The error of P4 - P1."""
    return float(
        np.hypot(
            found.p4_x - found.cr_x - scene.p4[0] + scene.p1[0],
            found.p4_y - found.cr_y - scene.p4[1] + scene.p1[1],
        )
    )


def random_scene(rng):
    """Any size of frame and of spots, any level, with a pupil that is plain, faint or absent."""
    scale = float(rng.choice([0.4, 0.7, 1.0, 1.6]))
    width, height = round(440 * scale), round(380 * scale)
    turn = rng.uniform(0, 2 * np.pi)
    centre, direction = np.array([width, height]) / 2, np.array([np.cos(turn), np.sin(turn)])
    ground = rng.uniform(4, 50)
    contrast = rng.choice([0, 5, 25, 70])
    p4_sigma = max(scale * rng.uniform(2, 4.5), 0.9)
    noise = rng.uniform(0.5, 4)
    return Scene(
        size=(width, height),
        p1=tuple((centre + scale * rng.uniform(50, 90) * direction).tolist()),
        p4=tuple((centre - scale * rng.uniform(30, 100) * direction).tolist()),
        p1_kind=str(rng.choice(["clipped", "disc", "gaussian", "halo"])),
        p1_radius=max(scale * rng.uniform(9, 26), 2.4 * p4_sigma),
        p4_sigma=p4_sigma,
        p4_height=rng.uniform(max(20, 14 * noise / p4_sigma), 150),
        ground=ground,
        slope=rng.uniform(0, 10),
        pupil=(*centre.tolist(), scale * rng.uniform(150, 200)) if contrast else None,
        iris=ground + float(contrast),
        noise=noise,
    )
