"""Stereo-inertial odometry, with or without ROS 2. The names here are the Python API; see docs/python.md.

Every other module is internal, and may change.
"""

from __future__ import annotations

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from vio_node.errors import InputError

if TYPE_CHECKING:
    from vio_node.api import (
        Calibration,
        Camera,
        Finding,
        FloorPlan,
        Images,
        ImuBatch,
        Landmarks,
        Measurement,
        Odometer,
        PoseEstimate,
        Recording,
        Trajectory,
        load_calibration,
        read_recording,
    )

__all__ = [
    "Calibration",
    "Camera",
    "Finding",
    "FloorPlan",
    "Images",
    "ImuBatch",
    "InputError",
    "Landmarks",
    "Measurement",
    "Odometer",
    "PoseEstimate",
    "Recording",
    "Trajectory",
    "load_calibration",
    "read_recording",
]
# A checkout would otherwise hide the messages and the kernel that colcon built under the same name.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # The API loads NumPy, and the nodes and the command must limit its threads before that happens.
        if name in __all__:
            return getattr(import_module("vio_node.api"), name)
        raise AttributeError(f"module 'vio_node' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
