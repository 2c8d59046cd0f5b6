"""The estimator's subscriptions to wheels and a receiver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.sensors import AidChecks
from vio_node.geometry.frames import FrameTree
from vio_node.inertial.measurements import GnssFix, WheelSpeed
from vio_node.inertial.samples import ImuSamples
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.common.base import INTERNAL_DEPTH, LATCHED, VioNode
from vio_node.ros.common.mounting import mounting_of
from vio_node.ros.common.subscriptions import SensorInput, silences

WHEEL_TYPES = (Odometry, TwistStamped, TwistWithCovarianceStamped)


class AidInput:
    """Passes each measurement to `deliver`, with its sensor's mounting from /tf_static."""

    def __init__(self, node: VioNode, deliver: Callable[[WheelSpeed | GnssFix], None]) -> None:
        self._topics = node.topics
        self._output = node.settings.output
        self._deliver = deliver
        self._tree = FrameTree()
        self._imu_frame = ""
        self._checks = AidChecks()
        self._inputs = []
        node.listen(TFMessage, graph.TF_STATIC, self._on_static, LATCHED)
        if node.topics.wheels:
            self._inputs.append(SensorInput(node, WHEEL_TYPES, node.topics.wheels, self._on_twist, INTERNAL_DEPTH))
        if node.topics.gnss:
            self._inputs.append(SensorInput(node, (NavSatFix,), node.topics.gnss, self._on_fix, INTERNAL_DEPTH))

    def add_imu(self, samples: ImuSamples, imu_frame: str) -> None:
        """Take a window's samples, which the sensors are checked against."""
        if imu_frame != self._imu_frame and (T_base_imu := mounting_of(self._output)):
            self._tree.add(self._output.base_frame, imu_frame, T_base_imu)
        self._imu_frame = imu_frame
        self._checks.add_imu(samples)

    def findings(self) -> list[Finding]:
        """A sensor that is silent, or set up wrong."""
        return [*silences(self._inputs), *self._checks.findings()]

    def _on_static(self, message: TFMessage) -> None:
        messages.add_transforms(self._tree, message, graph.TF_STATIC)

    def _on_twist(self, message: Any) -> None:
        topic = self._topics.wheels
        self._take(messages.wheel_speed_of(message, topic, self._tree, self._imu_frame, self._output.base_frame))

    def _on_fix(self, message: NavSatFix) -> None:
        self._take(messages.fix_of(message, self._topics.gnss, self._tree, self._imu_frame))

    def _take(self, measurement: WheelSpeed | GnssFix) -> None:
        self._checks.add(measurement)
        self._deliver(measurement)
