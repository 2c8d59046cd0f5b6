"""How each camera's driver is started, so that it publishes what our nodes need. It imports no ROS."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from vio_node.errors import InputError
from vio_node.resources import config_file
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, Arguments, DriverStart, Plan, plan_live


@dataclass(frozen=True)
class CameraLaunch:
    """A launch file for one family of cameras. `start` says how to start the driver for a model."""

    presets: Mapping[str, str]  # our setting `driver`, by the models' names; "" stands for any other
    usual_model: str
    model_text: str
    start: Callable[[str], DriverStart]

    def arguments(self) -> Arguments:
        """Those of vio.launch.py, but with the camera's model in place of `driver`."""
        shared = {name: declared for name, declared in LIVE_ARGUMENTS.items() if name != "driver"}
        return {"camera_model": (self.usual_model, self.model_text), **shared}

    def plan(self, arguments: Mapping[str, str]) -> Plan:
        """Our nodes with the camera's preset, and its driver."""
        model = arguments["camera_model"]
        preset = self.presets.get(model.lower(), self.presets.get(""))
        if not model or preset is None:
            raise InputError(f"camera_model:={model} is not known. {self.model_text}")
        return replace(plan_live({**arguments, "driver": preset}), driver=self.start(model))


def _realsense(model: str) -> DriverStart:
    parameters = config_file("realsense_depth.yaml" if model.lower().endswith("-depth") else "realsense.yaml")
    # The node itself, since rs_launch.py drops the parameter that switches the projector off.
    return DriverStart("realsense2_camera", "realsense2_camera_node", parameters=parameters)


def _gemini(_: str) -> DriverStart:
    switches = ("depth_registration", "enable_accel", "enable_gyro", "enable_sync_output_accel_gyro")
    return DriverStart("orbbec_camera", "gemini_330_series.launch.py", dict.fromkeys(switches, "true"))


def _zed(model: str) -> DriverStart:
    arguments = {
        "camera_model": model.lower(),
        "publish_tf": "false",
        "publish_map_tf": "false",
        "publish_imu_tf": "true",
        "enable_ipc": "false",  # or its fixed links go to /tf only
        "ros_params_override_path": str(config_file("zed.yaml")),
    }
    return DriverStart("zed_wrapper", "zed_camera.launch.py", arguments)


def _oak(model: str) -> DriverStart:
    arguments = {"camera_model": model.upper(), "params_file": str(config_file("oak.yaml"))}
    return DriverStart("depthai_ros_driver", "camera.launch.py", arguments)


REALSENSE = CameraLaunch(
    {model: model for model in ("d435i", "d455", "d435i-depth", "d455-depth")},
    "d435i",
    "Name d435i or d455; or d435i-depth or d455-depth, to leave the projector on.",
    _realsense,
)
GEMINI = CameraLaunch({"": "gemini"}, "335", "Any of the Gemini 330 series.", _gemini)
ZED = CameraLaunch({"": "zed"}, "", "Name it as zed_wrapper does, such as zed2i or zedx.", _zed)
OAK = CameraLaunch(
    {"": "oak-d"},
    "",
    "Name it as depthai-ros does, such as OAK-D or OAK-D-PRO: their IMUs are turned 180° apart.",
    _oak,
)
