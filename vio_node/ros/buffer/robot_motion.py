"""What imu_buffer tells the robot: its odometry, and our links of the tf tree."""

from __future__ import annotations

from geometry_msgs.msg import TransformStamped

import vio_node.msg as msg
from vio_node.autopilot.control import ControlFeed
from vio_node.diagnosis.finding import Finding
from vio_node.estimators.interface import Status
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.localiser import MAX_ESTIMATES, Localiser
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.odometry import ContinuousOdometry, Covariances, Sample
from vio_node.inertial.propagator import BodyMotion
from vio_node.io.messages import pose_of, stamp_of
from vio_node.ros import graph
from vio_node.ros.buffer.foreign_links import ForeignLinks
from vio_node.ros.buffer.odometry_publisher import OdometryPublisher, Rate
from vio_node.ros.common import convert
from vio_node.ros.common.body import Body
from vio_node.ros.common.control import control_message
from vio_node.ros.managed.map_frame import MapFrame
from vio_node.ros.managed.node import VioNode

# Of a longer burst or backlog, only the newest samples get odometry.
MAX_ODOMETRY_BURST = 25
CONTROL_DEPTH = 50


class RobotMotion:
    """Takes the IMU's samples and the estimator's states, and publishes the body's motion."""

    def __init__(self, node: VioNode, tree: FrameTree, noise: ProcessNoise) -> None:
        self.odometry = ContinuousOdometry(noise, node.settings.output)
        self.publisher = OdometryPublisher(node)
        self._node = node
        self._tree = tree
        self._body = Body("", Pose.identity())
        self._map = MapFrame(node)
        self._localiser = Localiser() if node.settings.output.localiser else None
        self._foreign = ForeignLinks(node, self.publisher, tree, self._on_foreign_odometry)
        self._has_started = False
        self._control = ControlFeed()
        self._control_rate = Rate(node.settings.autopilot.rate_hz)
        self._control_out = node.create_publisher(msg.ControlOdometry, graph.CONTROL, CONTROL_DEPTH)

    def set_body(self, body: Body) -> None:
        """Say whose motion is published."""
        self._body = body
        self.odometry.set_body(body.T_imu_body)
        self.publisher.set_body(body)

    def follow_settings(self) -> None:
        """Take the node's settings as they now are."""
        self.odometry.settings = self._node.settings.output
        self.publisher.follow_settings()

    def add_samples(self, samples: list[Sample]) -> None:
        """Carry the last estimate on, and publish at the samples that are due."""
        odometry = self.odometry
        for left, sample in zip(range(len(samples), 0, -1), samples, strict=True):
            if not odometry.add(sample) or left > MAX_ODOMETRY_BURST:
                continue
            if self._control_is_due(sample.stamp_ns):
                self._publish_control(sample.stamp_ns, odometry.body(), odometry.covariances())
            if self.publisher.is_due(sample.stamp_ns):
                self.publisher.publish(sample.stamp_ns, odometry.body(), odometry.covariances())

    def correct(self, message: msg.EstimatorState, state: NavigationState) -> None:
        """Take an estimator's message, and the navigation state in it."""
        if not self._has_started:
            self._start(message)
        self._map.start_at(pose_of(message.origin.position, message.origin.orientation, graph.STATE))
        self._map.follow_earth(convert.earth_of(message))
        self.odometry.correct(state)
        self.publisher.set_map_link(self._map_link(state, is_tracking=message.status == Status.TRACKING))
        if message.status == Status.LOST or message.restart_causes:
            self._control.note_lost()
        elif message.status == Status.TRACKING:
            self._control.note_tracking(state.stamp_ns, message.inliers if self._node.topics.has_images() else None)
        if not self._node.topics.inertial:
            motion, covariances = self.odometry.without_imu(state)
            if self._control_is_due(state.stamp_ns):
                self._publish_control(state.stamp_ns, motion, covariances)
            if self.publisher.is_due(state.stamp_ns):
                self.publisher.publish(state.stamp_ns, motion, covariances)

    def findings(self) -> list[Finding]:
        """What is wrong with the robot's tf tree."""
        output = self._node.settings.output
        found = self._foreign.findings()
        if self._localiser is not None and self._localiser.waiting == MAX_ESTIMATES:
            evidence = f"No link from {output.odom_frame} to {self._body.root} comes on /tf for the images' times."
            fix = "start the wheel controller with enable_odom_tf, on the sensors' clock; or turn output.localiser off"
            found.append(Finding("no-odom", evidence, fix))
        if output.flat and self._has_started and self._body.frame != output.base_frame:
            evidence = f"output.flat has no effect, since nothing places the IMU on {output.base_frame}."
            found.append(Finding("no-base", evidence, "publish the robot's static links, or set output.imu_in_base"))
        return found

    def _control_is_due(self, stamp_ns: int) -> bool:
        return self._control_rate.passes(stamp_ns) and self._control_out.get_subscription_count() > 0

    def _publish_control(self, stamp_ns: int, motion: BodyMotion, covariances: Covariances) -> None:
        odometry = self._control.graded(stamp_ns, motion, covariances)
        self._control_out.publish(control_message(odometry, self.publisher.frame))

    def _start(self, message: msg.EstimatorState) -> None:
        self._has_started = True
        self.odometry.T_map_odom = pose_of(message.odom.position, message.odom.orientation, graph.STATE)
        base = self._node.settings.output.base_frame
        if self._body.frame != base:
            self._node.get_logger().info(
                f"neither /tf_static nor output.imu_in_base places the IMU on {base}, "
                f"so poses are those of {self._body.frame}"
            )

    def _map_link(self, state: NavigationState, is_tracking: bool) -> Pose | None:
        localiser = self._localiser
        if localiser is None:
            return self._map.T_map_world @ self.odometry.T_map_odom if self._map.is_known else None
        if not self._map.is_known:
            localiser.forget()
        elif is_tracking:
            localiser.add_estimate(state.stamp_ns, self._map.T_map_world @ state.T_world_imu @ self._body.T_imu_body)
        return localiser.T_map_odom

    def _on_foreign_odometry(self, link: TransformStamped) -> None:
        if self._localiser is not None and (T_child_body := self._tree.lookup(link.child_frame_id, self._body.frame)):
            T_odom_child = pose_of(link.transform.translation, link.transform.rotation, graph.TF)
            self._localiser.add_odometry(stamp_of(link.header), T_odom_child @ T_child_body)
