"""Trajectory files: TUM poses with their covariances, and EuRoC ground truth."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.files import write_text
from vio_node.io.text import columns
from vio_node.io.text.stamps import seconds_text
from vio_node.io.text.tables import format_rows, read_numbers


@dataclass(frozen=True)
class Trajectory:
    """Stamps (n,), positions (n, 3), attitudes (n, 3, 3), and (position, rotation) covariances in world axes."""

    stamps_ns: Array
    positions: Array
    attitudes: Array
    covariances: Array | None = None

    @staticmethod
    def empty() -> Trajectory:
        """No poses."""
        return Trajectory(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3, 3)))

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @staticmethod
    def of(states: Iterable[NavigationState]) -> Trajectory:
        """The poses of some navigation states, with their covariances."""
        listed = list(states)
        return Trajectory(
            stamps_ns=np.array([state.stamp_ns for state in listed], np.int64),
            positions=np.array([state.T_world_imu.t for state in listed]),
            attitudes=np.array([state.T_world_imu.R for state in listed]),
            covariances=np.array([state.pose_covariance for state in listed]),
        )

    def pose(self, index: int) -> Pose:
        """The pose at one index."""
        return Pose(self.attitudes[index], self.positions[index])

    def __getitem__(self, index: slice | Array) -> Trajectory:
        covariances = None if self.covariances is None else self.covariances[index]
        return Trajectory(self.stamps_ns[index], self.positions[index], self.attitudes[index], covariances)


def from_quaternions(stamps_ns: Array, positions: Array, quaternions: Array, source: str) -> Trajectory:
    """A trajectory from quaternions (n, 4) with w last, which must have about unit length."""
    lengths = np.linalg.norm(quaternions, axis=1)
    if not (abs(lengths - 1) < 0.1).all():
        raise InputError(f"{source}: holds a quaternion of length {lengths[np.argmax(abs(lengths - 1))]:.3g}")
    return Trajectory(stamps_ns, positions, rotations.from_quaternion(quaternions))


def read_tum(path: Path, covariance_path: Path | None = None) -> Trajectory:
    """A TUM trajectory file, with the covariances of a second file if one is named."""
    stamps, values = read_numbers(path, columns.TUM_POSE, SECOND_NS)
    trajectory = from_quaternions(stamps, values[:, :3], values[:, 3:], str(path))
    if covariance_path is None:
        return trajectory
    covariance_stamps, covariances = read_numbers(covariance_path, columns.untitled(36), SECOND_NS)
    if len(stamps) != len(covariance_stamps) or abs(stamps - covariance_stamps).max() > 1000:
        raise InputError(f"{covariance_path}: its times are not those of {path}")
    return Trajectory(stamps, trajectory.positions, trajectory.attitudes, covariances.reshape(-1, 6, 6))


def write_tum(trajectory: Trajectory, path: Path, covariance_path: Path | None = None) -> None:
    """Write a TUM trajectory file, and the covariances to a second file if one is named."""
    stamps = [seconds_text(stamp) for stamp in trajectory.stamps_ns.tolist()]
    quaternions = rotations.to_quaternion(trajectory.attitudes)
    write_text(path, format_rows(stamps, np.hstack([trajectory.positions, quaternions]), " ", digits=14))
    if trajectory.covariances is not None and covariance_path is not None:
        write_text(covariance_path, format_rows(stamps, trajectory.covariances.reshape(-1, 36), " "))


def read_euroc(path: Path, notes: list[str] | None = None) -> Trajectory:
    """EuRoC's ground-truth CSV, whose quaternions have w first."""
    stamps, values = read_numbers(path, columns.EUROC_POSE, notes=notes)
    return from_quaternions(stamps, values[:, :3], values[:, [4, 5, 6, 3]], str(path))


def format_euroc(trajectory: Trajectory) -> str:
    """The text of such a file."""
    values = np.hstack([trajectory.positions, rotations.to_quaternion(trajectory.attitudes)[:, [3, 0, 1, 2]]])
    header = "#timestamp [ns],x [m],y [m],z [m],qw,qx,qy,qz\n"
    return header + format_rows(list(map(str, trajectory.stamps_ns.tolist())), values, ",")
