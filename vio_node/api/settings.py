"""From the odometer's arguments to settings, without any that would be ignored in silence."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

from vio_node.api.checks import FilePath, checked_path
from vio_node.errors import InputError
from vio_node.io.text.parameters import read_parameters
from vio_node.sensors import SENSORS, SENSORS_BY_NAME
from vio_node.settings import MAX_CAMERAS, Settings, entries

# These choose what is read from a recording.
_HOW_TO_READ = ("topics.depth_unit_m", "topics.start_s", "topics.end_s")
FOR_READING = ("topics.imu", "topics.accel", "topics.left_info", "topics.right_info", *_HOW_TO_READ)
_FOR_NODES = (
    "output.",
    "autopilot.",
    "managed",
    "topics.patience_s",
    "map.export",
    "map.save_period_s",
    "map.dense_on",
)
# Released programs may pass the other settings that have no effect, so those only get a warning.
_REFUSED = (
    "autopilot.", "managed", "topics.patience_s", "map.export", "map.dense_on_demand", "output.flat",
    "output.localiser", "output.transform_tolerance_s", "output.tf_hz", "output.tick_s", *_HOW_TO_READ,
)  # fmt: skip


def values_of(settings: Mapping[str, object] | None, params_file: FilePath | None, where: str) -> dict[str, object]:
    """The parameter file's values under the given ones."""
    if not isinstance(settings, Mapping | None) or not all(isinstance(key, str) for key in settings or ()):
        raise InputError(f"{where}: settings must map keys such as 'preset' to values, not {str(settings)[:80]}")
    from_file = read_parameters(checked_path(params_file, f"{where}: params_file")) if params_file else {}
    return from_file | dict(settings or {})


def rig_values(cameras: Sequence[str] | None, sensors: Sequence[str]) -> dict[str, object]:
    """The settings that put these kinds of camera and these sensors to use."""
    if not isinstance(sensors, list | tuple) or not all(str(name) in SENSORS_BY_NAME for name in sensors):
        raise InputError(f"Odometer: sensors must be a list of {', '.join(SENSORS_BY_NAME)}, not {str(sensors)[:80]}")
    values: dict[str, object] = {f"topics.{name}": SENSORS_BY_NAME[name].default_topic for name in sensors}
    if cameras is None:
        return values
    is_short_list = isinstance(cameras, list | tuple) and len(cameras) <= MAX_CAMERAS
    if not is_short_list or not all(str(kind) in ("stereo", "depth") for kind in cameras):
        raise InputError(
            f"Odometer: cameras must list up to {MAX_CAMERAS} of 'stereo' and 'depth', not {str(cameras)[:80]}"
        )
    seconds = [f"depth{number}" if kind == "depth" else f"cam{2 * number + 1}" for number, kind in enumerate(cameras)]
    values["topics.cameras"] = bool(cameras) or "odometry" in sensors
    values["topics.depth"] = seconds[0] if cameras and cameras[0] == "depth" else ""
    values["topics.pairs"] = ", ".join(f"cam{2 * number} {second}" for number, second in enumerate(seconds) if number)
    return values


def check_effects(given: Mapping[str, object], settings: Settings) -> None:
    """Refuse, or warn of, each given setting that differs from its default and would change nothing."""
    defaults = {entry.key: entry.value for entry in entries(Settings())}
    for entry in entries(settings):
        if entry.key in given and entry.value != defaults[entry.key] and (cause := _why_no_effect(entry.key, settings)):
            sentence = f"Odometer: the setting {entry.key} has no effect, since {cause}"
            if entry.key.startswith(_REFUSED):
                raise InputError(sentence)
            warnings.warn(sentence, stacklevel=3)


def _why_no_effect(key: str, settings: Settings) -> str:
    group = key.partition(".")[0]
    topics = settings.topics
    if key.startswith(_FOR_NODES) and key != "output.imu_in_base":
        return "only the ROS nodes read it"
    if key in FOR_READING:
        return "it chooses what is read from a recording; give it to read_recording"
    if group == "map" and not settings.map.wanted():
        return "the mapper is off; pass map=True"
    for sensor in SENSORS:
        if group == sensor.folder and not sensor.stage(settings) and key != f"{group}.use":
            return f"that sensor is not in use; pass sensors=[{sensor.name!r}]"
    if group == "tracker" and not topics.has_images():
        return "no camera is in use"
    if group == "tracker" and key.endswith(("depth_noise", "max_depth_m")) and not settings.map.wanted():
        return "" if any(camera.depth for camera in topics.per_camera()) else "no camera has depth"
    if group == "smoothing" and settings.estimator not in ("keyframe", "submap"):
        return f"the estimator {settings.estimator} is no optimiser"
    if group == "cloning" and settings.estimator not in ("cloning", "substitution", "vo"):
        return f"the estimator {settings.estimator} is not loosely coupled"
    return ""
