"""px4_msgs/VehicleOdometry, for a PX4 that is linked over DDS."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from px4_msgs.msg import VehicleOdometry

from vio_node.autopilot.control import ControlOdometry
from vio_node.autopilot.frames import FrdOdometry
from vio_node.diagnosis.finding import Finding
from vio_node.ros.managed.node import VioNode


class Px4Output:
    """PX4's bridge itself takes the stamps from ROS's clock to its own."""

    def __init__(self, node: VioNode, now_ns: Callable[[], int]) -> None:
        self._now_ns = now_ns
        self._publisher = node.create_publisher(VehicleOdometry, node.settings.autopilot.px4_topic, 10)

    def send(self, odometry: ControlOdometry, reset_counter: int) -> None:
        """Publish an odometry."""
        frd = FrdOdometry.of(odometry)
        variances = frd.pose_covariance.diagonal().astype(np.float32)
        message = VehicleOdometry(
            timestamp=self._now_ns() // 1000,
            timestamp_sample=odometry.stamp_ns // 1000,
            pose_frame=VehicleOdometry.POSE_FRAME_FRD,
            position=frd.position.astype(np.float32),
            q=frd.quaternion.astype(np.float32),
            velocity_frame=VehicleOdometry.VELOCITY_FRAME_BODY_FRD,
            velocity=frd.twist[:3].astype(np.float32),
            angular_velocity=frd.twist[3:].astype(np.float32),
            position_variance=variances[:3],
            orientation_variance=variances[3:],
            velocity_variance=frd.twist_covariance.diagonal()[:3].astype(np.float32),
            reset_counter=reset_counter,
            quality=odometry.quality,
        )
        self._publisher.publish(message)

    def work(self) -> None:
        """Does nothing: PX4 sends nothing on this link."""

    def findings(self) -> list[Finding]:
        """A topic that nobody hears."""
        if self._publisher.get_subscription_count():
            return []
        fix = "start the uXRCE-DDS agent, and name the topic as this version of PX4 does"
        return [Finding("autopilot-silent", f"Nobody listens to {self._publisher.topic_name}.", fix)]

    def close(self) -> None:
        """Does nothing: the node takes its publisher down."""
