"""Readers for the CMU Panoptic Studio's cameras and poses (Joo et al., ICCV 2015).

Poses are ``[joints, 3]`` in centimetres, with NaN for a joint that was not found.
"""

import json
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

# The COCO19 skeleton as chains from the neck (0): face, arms and legs.
_CHAINS = [(0, 1, 15, 16), (1, 17, 18), (0, 3, 4, 5), (0, 9, 10, 11), (0, 2, 6, 7, 8)]
_CHAINS += [(2, 12, 13, 14)]
BONES = torch.tensor([bone for chain in _CHAINS for bone in pairwise(chain)]).T


@dataclass(frozen=True)
class Cameras:
    """Calibrated cameras, stacked along the first axis, in OpenCV's model."""

    intrinsics: Tensor
    distortion: Tensor
    rotation: Tensor
    translation: Tensor
    resolution: Tensor

    def project(self, points: Tensor) -> Tensor:
        """Pixels ``[joints, cameras, 2]`` of points ``[joints, 3]``."""
        x, y = self._on_image_plane(points)[0].unbind(-1)
        k1, k2, p1, p2, k3 = self.distortion.T
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        v = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        return self._pixels(torch.stack([u, v], dim=-1))

    def jacobians(self, points: Tensor) -> Tensor:
        """How each pixel moves with its point, ``[joints, cameras, 2, 3]``."""
        return torch.func.jacfwd(lambda shift: self.project(points + shift))(points.new_zeros(3))

    def sees(self, points: Tensor) -> Tensor:
        """Whether each point is in each picture, ``[joints, cameras]``."""
        plane, depth = self._on_image_plane(points)
        # The distortion polynomial folds far-off points back into the picture, so test both.
        pixels = torch.stack([self.project(points), self._pixels(plane)])
        return ((pixels >= 0) & (pixels < self.resolution)).all(dim=(0, -1)) & (depth > 0)

    def _on_image_plane(self, points: Tensor) -> tuple[Tensor, Tensor]:
        local = torch.einsum("cij,nj->nci", self.rotation, points) + self.translation
        return local[..., :2] / local[..., 2:], local[..., 2]

    def _pixels(self, plane: Tensor) -> Tensor:
        scaled = torch.einsum("cij,ncj->nci", self.intrinsics[:, :2, :2], plane)
        return scaled + self.intrinsics[:, :2, 2]


def read_cameras(sequence: Path) -> Cameras:
    """The HD cameras of a sequence's folder."""
    calibration = json.loads((sequence / f"calibration_{sequence.name}.json").read_bytes())
    cameras = [camera for camera in calibration["cameras"] if camera["type"] == "hd"]
    fields = (
        torch.tensor([camera[key] for camera in cameras], dtype=torch.float64).squeeze(-1)
        for key in ("K", "distCoef", "R", "t", "resolution")
    )
    return Cameras(*fields)


def read_steps(sequence: Path) -> list[tuple[Tensor, Tensor]]:
    """Each person's pose before and after each step from one frame to the next."""
    poses = {}
    for file in sorted((sequence / "hdPose3d_stage1_coco19").glob("body3DScene_*.json")):
        frame = int(file.stem.rpartition("_")[2])
        for body in json.loads(file.read_bytes())["bodies"]:
            joints = torch.tensor(body["joints19"], dtype=torch.float64).view(19, 4)
            poses[body["id"], frame] = joints[:, :3].where(joints[:, 3:] >= 0, torch.nan)
    return [
        (pose, poses[person, frame + 1])
        for (person, frame), pose in poses.items()
        if (person, frame + 1) in poses
    ]


def read_mocap_steps(file: Path) -> list[tuple[Tensor, Tensor]]:
    """The same from ``positions`` ``[frames, 15, 3]``: the first 15 COCO19 joints, y down."""
    with np.load(file) as arrays:
        positions = torch.from_numpy(arrays["positions"]).double()
    return list(pairwise(positions))
