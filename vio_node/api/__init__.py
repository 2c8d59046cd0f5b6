"""The Python API. Import its names from `vio_node` itself."""

from vio_node.api.calibration import Calibration, Camera, load_calibration
from vio_node.api.inputs import Images, ImuBatch, Measurement
from vio_node.api.odometer import Odometer
from vio_node.api.outputs import FloorPlan, Landmarks, PoseEstimate, Trajectory
from vio_node.api.recording import Recording, read_recording
from vio_node.diagnosis.finding import Finding

__all__ = [
    "Calibration",
    "Camera",
    "Finding",
    "FloorPlan",
    "Images",
    "ImuBatch",
    "Landmarks",
    "Measurement",
    "Odometer",
    "PoseEstimate",
    "Recording",
    "Trajectory",
    "load_calibration",
    "read_recording",
]
