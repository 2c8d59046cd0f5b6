"""The Python API. Import its names from `vio_node` itself."""

from vio_node.api.calibration import Calibration, load_calibration
from vio_node.api.odometer import Odometer, PoseEstimate

__all__ = ["Calibration", "Odometer", "PoseEstimate", "load_calibration"]
