"""The player's further sensors, with their mountings on /tf_static."""

from __future__ import annotations

from collections.abc import Callable

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import Measurement
from vio_node.io.messages import fill_pose
from vio_node.io.sensor_formats import MessageFormat
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.common.qos import LATEST
from vio_node.ros.managed.subscriptions import message_class
from vio_node.sensors import SENSORS, named_sensors
from vio_node.settings import OutputSettings, TopicSettings


class SensorPlayer:
    """`settle` is called after a new mounting, which must reach the nodes before the first message that needs it."""

    def __init__(self, node: Node, topics: TopicSettings, settle: Callable[[], None]) -> None:
        self._formats: dict[str, MessageFormat] = {
            sensor.name: sensor.load(sensor.messages)(sensor.topic(topics) or sensor.default_topic)
            for sensor in SENSORS
            if sensor.topic(topics) or sensor.part_of_imu
        }
        self._publishers = {
            name: node.create_publisher(message_class(each.written_type), each.topic, 1000)
            for name, each in self._formats.items()
        }
        self.awaited = [self._publishers[sensor.name] for sensor in named_sensors(topics)]  # must have subscribers
        self._static = node.create_publisher(TFMessage, graph.TF_STATIC, LATEST)
        self._links: dict[str, TransformStamped] = {}
        self._settle = settle

    def send(self, measurement: Measurement) -> None:
        """Publish a measurement as its driver would."""
        message_format = self._formats[measurement.sensor]
        publisher = self._publishers[measurement.sensor]
        if measurement.mounting is not None:
            self._mount(message_format.frame, measurement.mounting)
        message = publisher.msg_type(header=convert.header(measurement.stamp_ns, message_format.frame))
        message_format.fill(message, measurement)
        publisher.publish(message)

    def _mount(self, frame: str, T_imu_frame: Pose) -> None:
        if frame in self._links:
            return
        # The base is the IMU's parent, since odom will be the base's.
        is_base = frame == OutputSettings.base_frame
        parent, child = (frame, "imu") if is_base else ("imu", frame)
        link = TransformStamped(header=convert.header(0, parent), child_frame_id=child)
        pose = T_imu_frame.inverse() if is_base else T_imu_frame
        fill_pose(link.transform.translation, link.transform.rotation, pose)
        self._links[frame] = link
        self._static.publish(TFMessage(transforms=list(self._links.values())))
        self._settle()
