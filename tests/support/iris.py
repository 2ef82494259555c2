"""Simulated eyes through iris mode, with the truth beside each row."""

import numpy as np

from arcmin_device.simulation import Simulator
from arcmin_device.vision.tracker import Tracker


class Run:
    """`edit(image, number)` may change a frame in place. Displacements count from the first pose."""

    def __init__(self, poses, view="iris", fps=100, edit=None, method="cnn", **settings):
        simulator, self.tracker = Simulator(view, 1), Tracker("iris", method, **settings)
        self.rows, self.truths = [], []
        for number, pose in enumerate(poses):
            image, truth = simulator.render(pose)
            if edit:
                edit(image, number)
            self.rows.append(self.tracker.process(image, number / fps))
            self.truths.append(truth)
        self.statuses = [row.status for row in self.rows]
        self.ok = np.array(self.statuses) == "ok"

    def columns(self, *names):
        return np.array([[getattr(row, name) for name in names] for row in self.rows])

    def true(self, *names):
        return np.array([[getattr(truth.eye, name) for name in names] for truth in self.truths])

    def errors(self, point="iris"):
        """In px."""
        truth = self.true(f"{point}_x", f"{point}_y")
        return self.columns(f"{point}_x", f"{point}_y") - (truth - truth[0])

    def torsion_errors(self):
        truth = np.array([truth.pose.torsion_deg + truth.pose.head_roll_deg for truth in self.truths])
        return self.columns("torsion_deg")[:, 0] - (truth - truth[0])
