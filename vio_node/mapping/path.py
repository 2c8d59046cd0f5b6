"""Every frame's pose in the map, from the keyframes around it."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.table import Table
from vio_node.io.text.trajectories import Trajectory

_FRAME = np.dtype(
    [
        ("frame_ns", "i8"),
        ("since_ns", "i8"),
        ("R", "f8", (3, 3)),
        ("t", "f8", 3),
        ("sigma", "f8"),
        ("mount", "f8", (4, 4)),
    ]
)


class RelativePoses:
    """Remembers how far each frame was from its keyframe."""

    def __init__(self) -> None:
        self._frames = Table(np.zeros(0, _FRAME))

    def add(self, estimate: Estimate) -> None:
        """Remember one frame's relative pose."""
        relative_pose = estimate.relative_pose
        mount = estimate.calibration.T_imu_rectified.matrix()
        sigma = np.sqrt(max(relative_pose.covariance[:3, :3].trace(), 0.0)) + 1e-9
        self._frames.append(
            frame_ns=estimate.frame_ns,
            since_ns=relative_pose.since_ns,
            R=relative_pose.T_then_now.R,
            t=relative_pose.T_then_now.t,
            sigma=sigma,
            mount=mount,
        )

    def in_map(self, odometry: Trajectory, keyframes: Trajectory, from_start: bool) -> Trajectory:
        """The IMU's path in the map, from its pose at each frame in `odometry` and the camera's at the `keyframes`.

        Without `from_start`, frames before the first keyframe are left out. The tilt stays the odometry's.
        """
        frames = self._frames.rows
        keys = keyframes[np.isin(keyframes.stamps_ns, frames["frame_ns"])]
        keys = keys[np.unique(keys.stamps_ns, return_index=True)[1]]
        if not len(keys):
            return odometry if from_start else Trajectory.empty()
        at = frames["frame_ns"].searchsorted(keys.stamps_ns)
        before = np.maximum(keys.stamps_ns.searchsorted(frames["frame_ns"], "right") - 1, 0)
        origins = at[before]
        chained = (frames["since_ns"] == frames["frame_ns"][origins]) & (origins != np.arange(len(frames)))
        R_step, t_step = self._steps(odometry, origins, chained)
        R = keys.attitudes[before] @ R_step
        t = apply(keys.attitudes[before], t_step) + keys.positions[before]

        # What the adjustment did to an increment is shared out as the uncertainty grew.
        ends = frames[at[1:]]
        miss = keys.positions[1:] - apply(keys.attitudes[:-1], ends["t"]) - keys.positions[:-1]
        unbroken = ends["since_ns"] == keys.stamps_ns[:-1]
        rate = np.where(unbroken[:, None], miss / ends["sigma"][:, None], 0.0)
        sigma = np.minimum(frames["sigma"], np.append(ends["sigma"], 0.0)[before])
        t += np.vstack([rate, np.zeros(3)])[before] * np.where(chained, sigma, 0.0)[:, None]

        mount = frames["mount"][-1]  # the best calibration
        back = Pose(mount[:3, :3], mount[:3, 3]).inverse()
        headings = rotations.heading_part(R @ back.R @ transposed(odometry.attitudes))
        path = Trajectory(odometry.stamps_ns, t + R @ back.t, headings @ odometry.attitudes)
        return path if from_start else path[at[0] :]

    def _steps(self, odometry: Trajectory, origins: Array, chained: Array) -> tuple[Array, Array]:
        """Each frame's camera in that of its origin. For the `chained` frames that is the estimator's own relative
        pose.
        """
        frames = self._frames.rows
        R = odometry.attitudes @ frames["mount"][:, :3, :3]
        t = apply(odometry.attitudes, frames["mount"][:, :3, 3]) + odometry.positions
        back = transposed(R[origins])
        R = back @ R
        t = apply(back, t - t[origins])
        R[chained] = frames["R"][chained]
        t[chained] = frames["t"][chained]
        return R, t
