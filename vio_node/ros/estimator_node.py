"""estimator: features and IMU windows in; pose, path, landmarks and status out."""

from __future__ import annotations

from collections import deque
from functools import partial

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

import vio_node.msg as msg
from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate
from vio_node.geometry.pose import Pose, move_on_body
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.messages import pose_of
from vio_node.ros import convert, displays, graph
from vio_node.ros.base import INTERNAL_DEPTH, VioNode
from vio_node.ros.pairing import make_pairer

PATH_SPACING_NS = SECOND_NS // 11
# Path and ellipsoids are many small objects, slow to convert, and only for the eye.
DISPLAY_PERIOD_NS = SECOND_NS // 3


class EstimatorNode(VioNode):
    def __init__(self) -> None:
        super().__init__("estimator")
        self._driver = EstimatorDriver(self.rig, self.settings)
        self._T_imu_body = Pose.identity()
        self._trail: deque[PoseStamped] = deque(maxlen=self.settings.output.path_poses)
        self._trail_ns = self._displayed_ns = 0
        self._pose = self.create_publisher(PoseWithCovarianceStamped, graph.POSE, INTERNAL_DEPTH)
        self._state = self.create_publisher(msg.EstimatorState, graph.STATE, INTERNAL_DEPTH)
        self._status = self.create_publisher(msg.Status, graph.STATUS, INTERNAL_DEPTH)
        self._cloud = self.create_publisher(PointCloud2, graph.LANDMARKS, 5)
        self._path = self.create_publisher(Path, graph.PATH, 1)
        self._ellipsoids = self.create_publisher(MarkerArray, graph.ELLIPSOIDS, 1)
        self.create_service(Trigger, graph.RESET, self._on_reset)
        self._pair = make_pairer(self._on_frame, 0, INTERNAL_DEPTH)
        self.listen(msg.StereoFeatures, graph.FEATURES, partial(self._pair, 0))
        self.listen(msg.ImuWindow, graph.IMU_WINDOW, self._on_window)

    def _on_window(self, message: msg.ImuWindow) -> None:
        # Every window's samples count, also when its frame is dropped.
        window = convert.window_of(message)
        self._T_imu_body = pose_of(message.body.position, message.body.orientation, graph.IMU_WINDOW)
        for estimate in self._driver.add_window(window):
            self._publish(estimate)
        if not window.silent:
            self._pair(1, message)

    def _on_frame(self, features: msg.StereoFeatures, _: msg.ImuWindow) -> None:
        for estimate in self._driver.add_features(convert.features_of(features)):
            self._publish(estimate)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._driver.reset()
        self._trail.clear()
        response.success, response.message = True, "the estimator starts again at the next image"
        return response

    def _publish(self, estimate: Estimate) -> None:
        state, frame = estimate.navigation, self.settings.output.map_frame
        header = convert.header(state.stamp_ns, frame)
        pose = displays.pose_message(
            header, *move_on_body(state.T_world_imu, state.covariance[:6, :6], self._T_imu_body)
        )
        self._pose.publish(pose)
        self._state.publish(convert.state_message(estimate, frame))
        self._status.publish(
            msg.Status(
                header=header,
                state=int(estimate.status),
                name=estimate.status.name.lower(),
                features=estimate.features,
                inliers=estimate.inliers,
                outliers=estimate.outliers,
                lost_windows=self._driver.lost_windows,
                dropped_messages=self.dropped_messages,
            )
        )
        if self._cloud.get_subscription_count():
            self._cloud.publish(displays.cloud_message(header, estimate.landmarks.positions))
        if abs(state.stamp_ns - self._trail_ns) >= PATH_SPACING_NS:
            self._trail_ns = state.stamp_ns
            self._trail.append(PoseStamped(header=header, pose=pose.pose.pose))
        if abs(state.stamp_ns - self._displayed_ns) >= DISPLAY_PERIOD_NS:
            self._displayed_ns = state.stamp_ns
            if self._path.get_subscription_count():
                self._path.publish(Path(header=header, poses=list(self._trail)))
            if self._ellipsoids.get_subscription_count():
                self._ellipsoids.publish(displays.ellipsoids_message(header, estimate.landmarks))
