"""imu_buffer: Imu in; ImuWindow, odometry and tf out."""

from __future__ import annotations

import numpy as np
from sensor_msgs.msg import Imu
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

import vio_node.msg as msg
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuBuffer, ImuWindow
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.odometry import ContinuousOdometry
from vio_node.inertial.samples import ImuSamples
from vio_node.io import messages
from vio_node.ros import convert, graph
from vio_node.ros.base import INTERNAL_DEPTH, LATCHED, VioNode
from vio_node.ros.mounting import mounting_of
from vio_node.ros.odometry_publisher import OdometryPublisher
from vio_node.ros.sensors import SensorInput

# Seconds of samples at any rate: a stall must not cost one.
IMU_DEPTH = 4000


class BufferNode(VioNode):
    def __init__(self) -> None:
        super().__init__("imu_buffer")
        self._output = self.settings.output
        self._buffer = ImuBuffer(self.settings.imu, self.rig.time_offset_s)
        self._odometry = ContinuousOdometry(ProcessNoise.of(self.rig.imu_noise, self.settings.imu), self._output)
        self._tree = FrameTree()
        self._imu_frame, self._body_frame, self._T_imu_body = "", "", Pose.identity()
        self._told_of_mounting = False
        self._windows = self.create_publisher(msg.ImuWindow, graph.IMU_WINDOW, INTERNAL_DEPTH)
        self._odometry_out = OdometryPublisher(self, self._output)
        self.listen(Header, graph.FRAME_STAMP, self._on_stamp)
        self.listen(msg.EstimatorState, graph.STATE, self._on_state, 2)
        self.listen(TFMessage, "/tf_static", self._on_static, LATCHED)
        self.when_joined(
            lambda: self._windows.get_subscription_count() >= 2,
            lambda: SensorInput(self, Imu, self.topics.imu, self._on_imu, IMU_DEPTH),
        )

    def _on_imu(self, message: Imu) -> None:
        reading = messages.reading_of(message, self.topics.imu)
        if not self._imu_frame:
            self._imu_frame = message.header.frame_id.lstrip("/") or "imu"
            self._find_body()
        self._send(self._buffer.add(ImuSamples(np.array([messages.stamp_of(message.header)]), reading[None])))
        odometry = self._odometry.predict(self._buffer.history.samples, self._T_imu_body)
        if odometry is not None:
            self._odometry_out.publish(odometry, self._odometry.T_map_odom, self._body_frame)

    def _on_stamp(self, header: Header) -> None:
        self._send(self._buffer.announce(messages.stamp_of(header)))

    def _on_state(self, message: msg.EstimatorState) -> None:
        self._odometry.correct(convert.navigation_of(message), self._buffer.history.samples)
        if abs(message.time_offset_s - self.rig.time_offset_s) < 1.0:
            self._buffer.follow_offset(message.time_offset_s)
        if self._body_frame != self._output.base_frame and not self._told_of_mounting:
            self._told_of_mounting = True
            self.get_logger().info(
                f"neither /tf_static nor output.imu_in_base places {self._imu_frame} on {self._output.base_frame}, "
                f"so poses are those of {self._imu_frame}"
            )

    def _on_static(self, message: TFMessage) -> None:
        messages.add_transforms(self._tree, message, "/tf_static")
        if self._imu_frame:
            self._find_body()

    def _find_body(self) -> None:
        T_base_imu = mounting_of(self._output) or self._tree.lookup(self._output.base_frame, self._imu_frame)
        self._body_frame = self._imu_frame if T_base_imu is None else self._output.base_frame
        self._T_imu_body = (T_base_imu or Pose.identity()).inverse()

    def _send(self, windows: list[ImuWindow]) -> None:
        for window in windows:
            self._windows.publish(convert.window_message(window, self._imu_frame, self._body_frame, self._T_imu_body))
