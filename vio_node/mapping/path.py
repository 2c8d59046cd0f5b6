"""Every frame's pose in the map, from the keyframes around it."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose
from vio_node.io.trajectories import Trajectory
from vio_node.mapping.atlas import Table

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


class Travels:
    """Remembers how far each frame was from its keyframe."""

    def __init__(self) -> None:
        self._frames = Table(np.zeros(0, _FRAME))

    def add(self, estimate: Estimate) -> None:
        travel, mount = estimate.travel, estimate.calibration.T_imu_rectified.matrix()
        sigma = np.sqrt(max(travel.covariance[:3, :3].trace(), 0.0)) + 1e-9
        self._frames.append(
            frame_ns=estimate.frame_ns, since_ns=travel.since_ns, R=travel.T_then_now.R, t=travel.T_then_now.t,
            sigma=sigma, mount=mount,
        )  # fmt: skip

    def in_map(self, odometry: Trajectory, keyframes: Trajectory, from_start: bool) -> Trajectory:
        """`odometry` has the IMU's pose at each frame, and `keyframes` the camera's in the map.

        Without `from_start`, frames before the first keyframe are left out. The tilt stays the odometry's.
        """
        frames = self._frames.rows
        keys = keyframes[np.isin(keyframes.stamps_ns, frames["frame_ns"])]
        keys = keys[np.unique(keys.stamps_ns, return_index=True)[1]]
        if not len(keys):
            return odometry if from_start else Trajectory.empty()
        at = frames["frame_ns"].searchsorted(keys.stamps_ns)
        before = np.maximum(keys.stamps_ns.searchsorted(frames["frame_ns"], "right") - 1, 0)
        R_step, t_step, chained = self._steps(odometry, at[before])
        R = keys.attitudes[before] @ R_step
        t = apply(keys.attitudes[before], t_step) + keys.positions[before]

        # What the adjustment did to an increment is shared out as the uncertainty grew.
        ends = frames[at[1:]]
        miss = keys.positions[1:] - apply(keys.attitudes[:-1], ends["t"]) - keys.positions[:-1]
        rate = miss * ((ends["since_ns"] == keys.stamps_ns[:-1]) / ends["sigma"])[:, None]
        sigma = np.minimum(frames["sigma"], np.append(ends["sigma"], 0.0)[before])
        t += np.vstack([rate, np.zeros(3)])[before] * (sigma * chained)[:, None]

        mount = frames["mount"][-1]  # the best calibration
        back = Pose(mount[:3, :3], mount[:3, 3]).inverse()
        headings = rotations.heading_part(R @ back.R @ transposed(odometry.attitudes))
        return Trajectory(odometry.stamps_ns, t + R @ back.t, headings @ odometry.attitudes)[
            0 if from_start else at[0] :
        ]

    def _steps(self, odometry: Trajectory, origins: Array) -> tuple[Array, Array, Array]:
        """Each frame's camera in that of its origin: the estimator's own increment where it starts there."""
        frames = self._frames.rows
        R = odometry.attitudes @ frames["mount"][:, :3, :3]
        t = apply(odometry.attitudes, frames["mount"][:, :3, 3]) + odometry.positions
        chained = (frames["since_ns"] == frames["frame_ns"][origins]) & (origins != np.arange(len(frames)))
        back = transposed(R[origins])
        R, t = back @ R, apply(back, t - t[origins])
        R[chained], t[chained] = frames["R"][chained], frames["t"][chained]
        return R, t, chained
