"""Features straight from 3D points, without images: fast enough for Monte Carlo runs of an estimator."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate
from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, homogeneous, squared_norm
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS
from vio_node.settings import Settings
from vio_node.simulation.recording import Simulation
from vio_node.simulation.sensors import GYRO_BIAS_SIGMA
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.tracker import KEYFRAME_PERIOD_NS

# Settings that match a simulation with a true rig and a `known_start`.
EXACT: dict[str, object] = {
    "calibrate.rotation": False,
    "calibrate.translation": False,
    "calibrate.time_offset": False,
    "calibrate.stereo_rotation": False,
    "calibrate.misalignment": False,
    "calibrate.lens": False,
    "calibrate.baseline": False,
    "calibrate.readout": False,
    "calibrate.gyro_scale": False,
    "calibrate.accel_scale": False,
    "imu.gyro_roughness": 0,
    "imu.accel_roughness": 0,
    "filter.speed_sigma": 0.05,
    "filter.tilt_sigma_deg": 1.0,
    "filter.gyro_bias_sigma": GYRO_BIAS_SIGMA,
}


@dataclass(frozen=True)
class Sight:
    """What a simulated tracker sees.

    `half_view` is in normalised coordinates, and the rates are per feature and frame. With a `layout`, all seeds
    of one motion see the same points. Each point slides by a random walk, with steps that look like
    `drift_px`; the tracker does not own up to that.
    """

    count: int = 80
    half_view: tuple[float, float] = (0.75, 0.5)
    noise_px: float = 0.2
    loss_rate: float = 0.02
    outlier_rate: float = 0.0
    layout: int | None = None
    drift_px: float = 0.0


PLAIN_SIGHT = Sight()


def simulate_features(simulation: Simulation, given: Rig, sight: Sight) -> Iterator[tuple[StereoFeatures, Array]]:
    """Points on the room's walls, each followed until it leaves the view or is lost by chance, and where they are.

    They are rectified with the `given` rig, whose stereo rotation may be wrong.
    """
    rig = simulation.rig
    seed = simulation.scenario.seed
    view = np.array(sight.half_view)
    rng = np.random.default_rng([seed, 2])
    layout = np.random.default_rng([sight.layout or seed, 4])
    R_left, R_right = (
        given.T_imu_rectified.R.T @ assumed.R @ true.R.T @ rig.T_imu_rectified.R
        for assumed, true in ((given.T_imu_left, rig.T_imu_left), (given.T_imu_right, rig.T_imu_right))
    )
    ids = np.empty(0, np.int64)
    points = np.empty((0, 3))
    next_id = 0
    keyframe_ns = 0
    for stamp_ns, _, T_world_imu, lit in simulation.views():
        T_world_camera = T_world_imu @ rig.T_imu_rectified
        local = T_world_camera.inverse().apply(points)
        keep = (abs(local[:, :2]) < view * local[:, 2:]).all(axis=1) & (layout.random(len(ids)) > sight.loss_rate) & lit
        born = sight.count - int(np.count_nonzero(keep)) if lit else 0
        rays = homogeneous(layout.uniform(-view, view, (born, 2))) @ T_world_camera.R.T
        hits = T_world_camera.t + rays * simulation.room.reach(T_world_camera.t, rays.T).min(axis=0)[:, None]
        ids = np.append(ids[keep], next_id + np.arange(born))
        points = np.vstack([points[keep], hits])
        next_id += born
        if sight.drift_px:
            ranges_m = np.linalg.norm(points - T_world_camera.t, axis=1, keepdims=True)
            points = points + rng.normal(0, sight.drift_px / rig.left.fx, points.shape) * ranges_m

        local = T_world_camera.inverse().apply(points)
        seen = len(ids)
        left = local[:, :2] / local[:, 2:]
        root = _by_pixel(left, rig.left) * sight.noise_px
        size = np.where(rng.random((seen, 1)) < sight.outlier_rate, 30.0, 1.0)
        left = left + size * apply(root, rng.standard_normal((seen, 2)))
        right = left + apply(root, rng.standard_normal((seen, 2)))
        right[:, 0] -= rig.baseline_m / local[:, 2]
        left, right = (
            rays[:, :2] / rays[:, 2:] for rays in (homogeneous(left) @ R_left.T, homogeneous(right) @ R_right.T)
        )
        covariance = root @ root
        right = right if given.is_stereo else np.full_like(right, np.nan)
        keyframe = lit and stamp_ns - keyframe_ns >= KEYFRAME_PERIOD_NS
        if keyframe:
            keyframe_ns = stamp_ns
        features = StereoFeatures(
            stamp_ns=stamp_ns,
            ids=ids,
            left=left,
            right=right,
            left_covariance=covariance,
            disparity_variance=covariance[:, 0, 0],
            drift=np.zeros(seen),
            keyframe=keyframe,
        )
        yield features, points


def _by_pixel(points: Array, camera: Camera) -> Array:
    """Symmetric derivatives (n, 2, 2). A fisheye's pixel spans more toward the rim."""
    if camera.distortion != "equidistant":
        return np.tile(np.eye(2) / camera.fx, (len(points), 1, 1))
    radius = np.sqrt(squared_norm(points) + 1e-12)[:, None, None]
    outward = points[:, None] * points[..., None] / (squared_norm(points) + 1e-12)[:, None, None]
    return ((1 + radius**2) * outward + radius / np.arctan(radius) * (np.eye(2) - outward)) / camera.fx


def known_start(simulation: Simulation, settings: Settings, rng: np.random.Generator) -> Start:
    """The true first state, with errors in tilt and velocity that are drawn as the settings say."""
    stamp_ns, _, pose, _ = next(simulation.views())
    start = Start.level(simulation.rig, settings, stamp_ns, simulation.imu)
    error = rng.standard_normal(9) * np.sqrt(start.navigation.covariance.diagonal()[:9])
    velocity = simulation.velocities(np.zeros(1))[0] @ pose.R + error[6:]
    pose = Pose(rotations.exp(error[3:6]) @ pose.R, pose.t)
    return replace(start, navigation=replace(start.navigation, T_world_imu=pose, velocity=velocity))


def estimate_from_features(
    simulation: Simulation,
    rig: Rig,
    settings: Settings,
    sight: Sight = PLAIN_SIGHT,
    measurements: Iterable[Measurement] = (),
) -> Iterator[Estimate]:
    """Run an estimator that is told `rig`, which need not be the simulation's true one."""
    driver = EstimatorDriver(rig, settings)
    waiting = deque(measurements)
    sent = 0
    imu = simulation.imu
    for sequence, (features, _) in enumerate(simulate_features(simulation, rig, sight)):
        until = int(imu.stamps_ns.searchsorted(features.stamp_ns + SECOND_NS // 10))
        while waiting and waiting[0].stamp_ns <= features.stamp_ns:
            driver.add(waiting.popleft())
        yield from driver.add_window(ImuWindow(sequence, features.stamp_ns, imu[sent:until]))
        yield from driver.add(features)
        sent = until
