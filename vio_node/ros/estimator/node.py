"""estimator: features and IMU windows in; pose, path, landmarks and status out."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import Pose as PoseMessage
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.health import HealthLog
from vio_node.diagnosis.load import LoadCheck, RateMeter, RecentCount
from vio_node.diagnosis.outcome import check_estimate
from vio_node.errors import InputError
from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate, Restart, Status
from vio_node.estimators.pose_reset import PoseReset, unseen_motion
from vio_node.estimators.sensor_channels import MAX_QUEUED_MEASUREMENTS
from vio_node.geometry import floats
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, move_on_body, turn_covariance
from vio_node.geometry.rig import ImuRig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.messages import pose_of, stamp_of
from vio_node.ros import graph
from vio_node.ros.common import convert, displays
from vio_node.ros.common.body import Body, origin_at
from vio_node.ros.common.pairing import make_pairer
from vio_node.ros.common.qos import INTERNAL_DEPTH
from vio_node.ros.estimator.earth_publisher import EarthPublisher
from vio_node.ros.estimator.mapper_link import MapperLink
from vio_node.ros.estimator.odometry_frames import OdometryFrames
from vio_node.ros.estimator.sensor_input import SensorInput
from vio_node.ros.estimator.status_log import StatusLog
from vio_node.ros.managed.map_frame import MapFrame
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.worker import Wait, Worker
from vio_node.sensors import SENSORS
from vio_node.srv import SetPose
from vio_node.tracking.features import StereoFeatures

PATH_SPACING_NS = SECOND_NS // 11
# Path and ellipsoids are many small objects, slow to convert, and only for the eye.
DISPLAY_PERIOD_NS = SECOND_NS // 3
MAX_DISPLAYED_BACKLOG = 6  # windows and frames
# Within this time the sensors are all heard again after a pause.
RESUMING_S = 3.0


class EstimatorWorker(Worker):
    """Pairs features with their IMU windows, runs the estimator, and publishes what it gives."""

    def __init__(self, node: VioNode) -> None:
        super().__init__(node)
        self._driver: EstimatorDriver | None = None
        self._inbox: deque[ImuWindow | StereoFeatures | OdometryPose] = deque(maxlen=INTERNAL_DEPTH)
        self._measurements: deque[Measurement] = deque(maxlen=MAX_QUEUED_MEASUREMENTS)
        self._imu_frame = ""
        self._features_ns = -1  # the stamp of the last that came
        self._load = LoadCheck(node.get_name(), self.settings.output.max_backlog_s)
        self._restarts = RecentCount()
        self._odom: PoseMessage | None = None  # as imu_buffer has it
        self._T_world_origin = Pose.identity()
        self._last: Estimate | None = None
        self._pose_reset: PoseReset | None = None
        self._last_restart: Restart | None = None
        self._noticed: list[Finding] = []
        self._health = HealthLog()
        self._body = Body("", Pose.identity())
        self._status_log = StatusLog(node.get_logger().info)
        self._rate = RateMeter()
        self._delay_ns = 0  # from the last estimate's time to its publication
        self._resumed_at = -math.inf
        self._map = MapFrame(node)
        self._trail: deque[PoseStamped] = deque(maxlen=self.settings.output.path_poses)
        self._trail_ns = self._displayed_ns = 0
        self._pose = node.create_publisher(PoseWithCovarianceStamped, graph.POSE, INTERNAL_DEPTH)
        self._state = node.create_publisher(msg.EstimatorState, graph.STATE, INTERNAL_DEPTH)
        self._status = node.create_publisher(msg.Status, graph.STATUS, INTERNAL_DEPTH)
        self._mapper = MapperLink(node, self._map)
        self._cloud = node.create_publisher(PointCloud2, graph.LANDMARKS, 5)
        self._path = node.create_publisher(Path, graph.PATH, 1)
        self._ellipsoids = node.create_publisher(MarkerArray, graph.ELLIPSOIDS, 1)
        node.create_service(Trigger, graph.RESET, self._on_reset)
        node.create_service(SetPose, graph.SET_POSE, self._on_set_pose)
        # Without our mapper, RViz's pose is meant for another localiser, such as AMCL.
        if self.settings.map.wanted():
            node.listen(PoseWithCovarianceStamped, graph.INITIAL_POSE, self._on_initial_pose, 1)
        if node.given_rig is None:
            node.with_cameras(self._build)
        else:
            self._build(node.given_rig)
        node.every(1.0, self._report_waiting)
        self._pair = make_pairer(self._on_frame, 0, INTERNAL_DEPTH)
        node.listen(msg.StereoFeatures, graph.FEATURES, self._on_features)
        node.listen(msg.ImuWindow, graph.IMU_WINDOW, self._on_window)
        self._odometry = OdometryFrames(node) if self.topics.odometry else None
        sensors = [sensor for sensor in SENSORS if sensor.topic(self.topics) or sensor.stage(self.settings)]
        self._sensors = SensorInput(node, sensors, self._on_measurement) if sensors else None
        self._earth = EarthPublisher(node, self._map) if any(sensor.places_on_earth for sensor in sensors) else None

    def work(self) -> None:
        """Pass all that has come to the estimator, in order, and publish its estimates."""
        if self._driver is None or not self._inbox:
            return
        while self._measurements:
            self._driver.add(self._measurements.popleft())
        frames_ns = [item.stamp_ns for item in self._inbox if not isinstance(item, ImuWindow)]
        kept_ns = self._load.keep(frames_ns, frames_ns)
        while self._inbox:
            item = self._inbox.popleft()
            estimates = []
            if isinstance(item, ImuWindow):  # every window's samples count, also when its frame is dropped
                estimates = self._driver.add_window(item)
            elif item.stamp_ns in kept_ns:
                self._hand_over_pose_reset()
                estimates = self._driver.add(item)
            for estimate in estimates:
                self._publish(estimate)

    def wait(self) -> Wait:
        """For features. Their window is usually there by then, and the further sensors are used with them."""
        is_answered = self._last is not None and self._last.frame_ns == self._features_ns
        return Wait([graph.FEATURES] if is_answered else [graph.FEATURES, graph.IMU_WINDOW])

    def findings(self) -> list[Finding]:
        """Overload, what is wrong with the further sensors, what the filter has noticed, and recent restarts."""
        found = self._load.findings() + self._noticed + self._health.findings() + self._status_log.findings()
        if self._sensors is not None:
            found += self._sensors.findings()
        if count := self._restarts.total():
            evidence = (
                f"The filter diverged and started again {count} times in the last minute. It last {self._last_restart}."
            )
            found.append(Finding("diverged", evidence, "see the other findings for the cause"))
        return found

    def values(self) -> dict[str, object]:
        """How it tracks, and the use that it makes of each further sensor."""
        last = self._last
        values: dict[str, object] = {"pose_rate_hz": self._rate.read_hz()}
        if last is None:
            return {"status": Status.STARTING.name.lower(), **values}
        values |= {"features": last.features, "inliers": last.inliers, "outliers": last.outliers}
        values |= {"delay_ms": self._delay_ns / 1e6, "cpu_ms": last.estimator_ms}
        for health in last.health:
            values |= {health.sensor: health.use.name.lower(), f"{health.sensor}_test_ratio": float(health.test_ratio)}
        return {"status": last.status.name.lower(), **values}

    def follow_settings(self) -> None:
        """Take the new limits."""
        self._load.max_backlog_s = self.settings.output.max_backlog_s
        self._trail = deque(self._trail, self.settings.output.path_poses)

    def resume(self) -> None:
        """The filter will start again after the gap, and that is no divergence."""
        self._resumed_at = time.monotonic() if self._last else -math.inf

    def _hand_over_pose_reset(self) -> None:
        if self._driver is not None and self._pose_reset is not None:
            self._driver.reset_pose(self._pose_reset)
            self._pose_reset = None

    def _build(self, rig: ImuRig) -> None:
        self._driver = EstimatorDriver(rig, self.settings)

    def _on_measurement(self, measurement: Measurement) -> None:
        if self._odometry is not None and isinstance(measurement, OdometryPose):
            self._odometry.add(measurement)
        else:
            self._measurements.append(measurement)

    def _on_window(self, message: msg.ImuWindow) -> None:
        window = convert.window_of(message)
        T_imu_body, T_body_root = (
            pose_of(pose.position, pose.orientation, graph.IMU_WINDOW) for pose in (message.body, message.root)
        )
        self._body = Body(message.body_frame, T_imu_body, message.root_frame, T_body_root)
        if message.last_estimate.header.frame_id:
            self._odom = message.odom
            if self._last is None:  # an earlier estimator has died
                pose, covariance = convert.pose_and_covariance_of(message.last_estimate, graph.IMU_WINDOW)
                gap_ns = window.stamp_ns - stamp_of(message.last_estimate.header)
                self._pose_reset = PoseReset(pose, covariance + unseen_motion(gap_ns))
                self._set_origin(pose_of(message.origin.position, message.origin.orientation, graph.IMU_WINDOW))
        self._inbox.append(window)
        self._imu_frame = message.header.frame_id
        if self._sensors is not None:
            self._sensors.add_imu(window.samples, self._imu_frame)
        if self._odometry is not None:
            if odometry := self._odometry.take(window, self._body.T_imu_body):
                self._inbox.append(odometry)
        elif self.topics.cameras and not window.silent:
            self._pair(1, message)

    def _set_origin(self, T_world_origin: Pose) -> None:
        self._T_world_origin = T_world_origin
        self._map.start_at(T_world_origin)

    def _on_features(self, message: msg.StereoFeatures) -> None:
        self._features_ns = stamp_of(message.header)
        if self.topics.pairs:
            # Cameras may share a window, so the driver puts them in order.
            self._inbox.append(convert.features_of(message))
        else:
            self._pair(0, message)

    def _on_frame(self, features: msg.StereoFeatures, _: msg.ImuWindow) -> None:
        self._inbox.append(convert.features_of(features))

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._driver is not None:
            self._driver.reset()
        self._trail.clear()
        response.success = True
        response.message = "the estimator starts again at the next image"
        return response

    def _on_set_pose(self, request: SetPose.Request, response: SetPose.Response) -> SetPose.Response:
        try:
            self._set_pose(*self._pose_in(request.pose, graph.SET_POSE))
        except InputError as error:
            response.message = str(error)
            return response
        response.success = True
        response.message = "the pose is set at the next image"
        return response

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        T_map_body, covariance = self._pose_in(message, graph.INITIAL_POSE)
        # RViz knows no height.
        if self._last is not None:
            T_world_body = self._last.navigation.T_world_imu @ self._body.T_imu_body
            T_map_body.t[2] = (self._map.T_map_world @ T_world_body).t[2]
        self._set_pose(T_map_body, covariance)

    def _pose_in(self, message: PoseWithCovarianceStamped, source: str) -> tuple[Pose, Array]:
        frame = self.settings.output.map_frame
        if message.header.frame_id not in ("", frame):
            raise InputError(f"{source}: the pose must be in the frame {frame}")
        return convert.pose_and_covariance_of(message, source)

    def _set_pose(self, T_map_body: Pose, covariance: Array) -> None:
        self._mapper.hint(self._map.T_map_world, covariance)
        back = self._map.T_map_world.inverse()
        covariance = turn_covariance(back.R, covariance)
        last = None if self._last is None else self._last.navigation
        self._pose_reset = PoseReset.of_body(back @ T_map_body, covariance, self._body.T_imu_body, last)
        self._hand_over_pose_reset()
        self._trail.clear()

    def _report_waiting(self) -> None:
        if self._last is None:
            self._publish_status(convert.header(self.node.get_clock().now().nanoseconds, ""), Status.STARTING)

    def _publish_status(self, header: Any, status: Status, **counts: Any) -> None:
        if not self._status.get_subscription_count():
            return
        lost = self._driver.lost_windows if self._driver else 0
        message = msg.Status(header=header, state=int(status), name=status.name.lower(), lost_windows=lost, **counts)
        message.dropped_messages = self.node.dropped_messages
        self._status.publish(message)

    def _publish(self, estimate: Estimate) -> None:
        state = estimate.navigation
        frame = self.settings.output.map_frame
        header = convert.header(state.stamp_ns, frame)
        # Only a fresh start has the IMU exactly at the origin of its world.
        if not state.T_world_imu.t.any():
            self._set_origin(origin_at(state.T_world_imu, self._body, self.settings))
        self._map.follow_earth(estimate.earth)
        pose = displays.pose_message(header, *self._body_in_map(estimate))
        self._pose.publish(pose)
        if self._earth is not None and estimate.earth is not None:
            self._earth.publish(state, estimate.earth, self._imu_frame)
        message = convert.state_message(estimate, frame)
        message.origin = convert.pose_message(self._T_world_origin)
        message.odom = self._odom or message.origin
        self._state.publish(message)
        self._publish_status(
            header,
            estimate.status,
            features=estimate.features,
            inliers=estimate.inliers,
            outliers=estimate.outliers,
            detail=estimate.detail,
        )
        self._note_restarts(estimate)
        self._last = estimate
        self._health.add(estimate)
        self._status_log.add(estimate)
        self._rate.count += 1
        self._delay_ns = self.node.get_clock().now().nanoseconds - state.stamp_ns
        self._noticed = distinct([*self._noticed, *check_estimate(estimate)])
        self._mapper.send(estimate, self._body.T_imu_body, self._T_world_origin)
        self._display(estimate, pose)

    def _note_restarts(self, estimate: Estimate) -> None:
        if time.monotonic() - self._resumed_at < RESUMING_S:
            return
        was_lost = self._last is not None and self._last.status == Status.LOST
        for restart in estimate.restarts:
            # Each frame inside one gap of the IMU gives the same cause again.
            if not (was_lost and self._last_restart is not None and self._last_restart.cause == restart.cause):
                self.node.get_logger().warning(f"the estimator {restart}")
                self._restarts.add()
            self._last_restart = restart

    def _body_in_map(self, estimate: Estimate) -> tuple[Pose, Array]:
        """The body's pose, and its covariance (6, 6)."""
        state = estimate.navigation
        in_map = self._mapper.covariance(estimate)
        covariance = turn_covariance(self._map.T_map_world.R, state.pose_covariance if in_map is None else in_map)
        if estimate.earth is not None and not self._map.is_mappers:
            # Position is then known against the Earth, not against the start.
            covariance[:3] = 0.0
            covariance[:, :3] = 0.0
            covariance[:3, :3] = estimate.earth.covariance
        pose, covariance = move_on_body(self._map.T_map_world @ state.T_world_imu, covariance, self._body.T_imu_body)
        if self.settings.output.flat and self._body.frame == self.settings.output.base_frame:
            pose = floats.pose_of(self._body.on_floor(floats.values_of(pose)))
        return pose, covariance

    def _display(self, estimate: Estimate, pose: PoseWithCovarianceStamped) -> None:
        """Publish what is only for the eye, to those who listen."""
        state = estimate.navigation
        header = pose.header
        landmarks = estimate.landmarks
        correction = self._map.T_map_world
        if self.settings.output.flat:
            # The landmarks keep their height over the robot.
            height_m = (correction @ state.T_world_imu @ self._body.T_imu_body).t[2] - pose.pose.pose.position.z
            correction = Pose(correction.R, correction.t - (0.0, 0.0, height_m))
        is_behind = len(self._inbox) > MAX_DISPLAYED_BACKLOG
        if self._cloud.get_subscription_count() and not is_behind:
            points = np.vstack(
                [landmarks.positions, *(camera.landmarks.positions for camera in estimate.other_cameras)]
            )
            self._cloud.publish(displays.cloud_message(header, correction.apply(points)))
        if abs(state.stamp_ns - self._trail_ns) >= PATH_SPACING_NS:
            self._trail_ns = state.stamp_ns
            self._trail.append(PoseStamped(header=header, pose=pose.pose.pose))
        if abs(state.stamp_ns - self._displayed_ns) >= DISPLAY_PERIOD_NS and not is_behind:
            self._displayed_ns = state.stamp_ns
            if self._path.get_subscription_count():
                self._path.publish(Path(header=header, poses=list(self._trail)))
            if self._ellipsoids.get_subscription_count():
                self._ellipsoids.publish(displays.ellipsoids_message(header, landmarks.moved(correction)))
