"""A node's settings as ROS parameters, and which of them may change while it runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from vio_node.errors import InputError
from vio_node.ros import graph
from vio_node.settings import Settings, entries

# ROS's own parameters, and the version of a parameter file.
_FOREIGN = ("qos_overrides.", "start_type_description_service", "format_version")
_TRACKER_LAYOUT = (
    "tracker.left_mask",
    "tracker.right_mask",
    "tracker.max_width",
    "tracker.compiled",
    "tracker.recover",
)
_OF_TRACKER = [each.key for each in entries(Settings().tracker, "tracker.") if each.key not in _TRACKER_LAYOUT]
_OF_PUBLISHING = "publish_tf publish_map_tf odometry_hz tf_hz tick_s max_step_m max_step_deg transform_tolerance_s"
# For each node, the settings that it follows while it runs.
CHANGEABLE = {
    **dict.fromkeys(graph.TRACKERS, (*_OF_TRACKER, "output.max_backlog_s", "topics.patience_s")),
    graph.BUFFER: (*(f"output.{name}" for name in _OF_PUBLISHING.split()), "topics.patience_s"),
    graph.ESTIMATOR: ("output.max_backlog_s", "output.path_poses", "topics.patience_s"),
    graph.MAPPER: ("map.extend", "map.dense", "map.dense_on_demand", "map.save_period_s", "map.export"),
}
# Why the others cannot, by their group.
_REASONS = {
    "topics": "all the nodes must agree on the sensors",
    "output": "the robot's frames would change under those who use them",
    "tracker": "the tracks that it holds depend on it",
    "autopilot": "an autopilot may be flying by it",
    "map": "the map that it holds depends on it",
}
_OTHER_REASON = "the estimator's state depends on it"


class NodeParameters:
    """Declares every setting. Until `follow` is called any may be changed, and then only the changeable ones."""

    def __init__(self, node: Node, role: str) -> None:
        self._role = role
        self._changed: Callable[[], None] | None = None
        # rclpy has no public way to see parameters that were given but not declared, and typos must not pass.
        self._given = {
            key: item.value for key, item in node._parameter_overrides.items() if not key.startswith(_FOREIGN)
        }
        self.settings = graph.settings_of(self._given)
        _declare(node, "calibration", [str(file) for file in self.calibration_files()] or [""], "Calibration files.")
        for entry in entries(self.settings):
            _declare(node, entry.key, entry.value, entry.meaning)
        node.add_on_set_parameters_callback(self._on_set)

    def calibration_files(self) -> list[Any]:
        """The paths in the parameter `calibration`."""
        return graph.calibration_files(self._given.get("calibration", ""))

    def follow(self, changed: Callable[[], None] | None) -> None:
        """From now on, call back after each change. None says that the node is no longer configured."""
        self._changed = changed

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        changes = {each.name: each.value for each in parameters if not each.name.startswith((*_FOREIGN, "use_sim"))}
        try:
            for key, value in changes.items():
                self._check(key, value)
            self.settings = graph.settings_of(self._given | changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._given |= changes
        if changes and self._changed is not None:
            self._changed()
        return SetParametersResult(successful=True)

    def _check(self, key: str, value: Any) -> None:
        if value is None:
            raise InputError(f"{key} needs a value")
        if key == "calibration" and not all(
            isinstance(each, str) for each in (value if type(value) is list else [value])
        ):
            raise InputError("calibration must be a path, or a list of paths")
        if key == "managed":
            raise InputError("managed says only how the node starts")
        if self._changed is None or key in CHANGEABLE.get(self._role, ()):
            return
        if owner := next((name for name, keys in CHANGEABLE.items() if key in keys), None):
            raise InputError(f"{key} means nothing to this node: set it on {owner}")
        reason = _REASONS.get(key.partition(".")[0], _OTHER_REASON)
        raise InputError(f"{key} is fixed while the node is configured, as {reason}: set it after a cleanup")


def _declare(node: Node, key: str, value: Any, meaning: str) -> None:
    # Any type will do, so that `ros2 param set` may give 20 for 20.0. The settings check the value.
    node.declare_parameter(key, value, ParameterDescriptor(description=meaning, dynamic_typing=True), True)
