"""What the three drivers publish for a rig, traps included, as plain values that bags and live tests both use."""

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry.pose import Pose
from vio_node.simulation.sensors import make_rig


@dataclass(frozen=True)
class Driver:
    lens: str
    topics: tuple
    frames: tuple  # of the left camera, of the right CameraInfo and of the IMU
    shift_side: int = 1
    imu_hz: float = 200.0
    burst: int = 1
    best_effort: bool = False
    urdf_lacks_imu_offset: bool = False
    links_on_tf: bool = False

    @property
    def rig(self):
        return make_rig(self.lens)

    def infos(self):
        """Topic, frame and the fields of each CameraInfo."""
        rig = self.rig
        for side, (camera, pose) in enumerate(((rig.left, rig.T_imu_left), (rig.right, rig.T_imu_right))):
            K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
            P = np.column_stack([K, [-camera.fx * rig.baseline_m * (side == self.shift_side), 0, 0]])
            d = np.pad(camera.coefficients, (0, 8 - len(camera.coefficients)))
            fields = {"height": camera.height, "width": camera.width, "distortion_model": "rational_polynomial"}
            fields |= {"d": d, "k": K.ravel(), "r": (rig.T_imu_rectified.R.T @ pose.R).ravel(), "p": P.ravel()}
            yield self.topics[side].rpartition("/")[0] + "/camera_info", self.frames[side], fields

    def links(self):
        rig = self.rig
        imu = Pose(np.eye(3), np.array([0.02, 0.015, 0.0]) * self.urdf_lacks_imu_offset)
        housing = self.frames[2].partition("_")[0] + "_link"
        return [(housing, self.frames[0], rig.T_imu_left), (housing, self.frames[2], imu)]


REALSENSE = Driver(
    "rectified",
    tuple(f"/camera/camera/{name}" for name in ("infra1/image_rect_raw", "infra2/image_rect_raw", "imu")),
    ("camera_infra1_optical_frame", "camera_infra1_optical_frame", "camera_imu_optical_frame"),
    best_effort=True,
)
DRIVERS = {
    "d435i": REALSENSE,
    "d455": replace(REALSENSE, imu_hz=400.0),
    "zed": Driver(
        "rectified",
        tuple(f"/zed/zed_node/{name}" for name in ("left/gray/rect/image", "right/gray/rect/image", "imu/data")),
        ("zed_left_camera_frame_optical", "zed_right_camera_frame_optical", "zed_imu_link"),
        imu_hz=100.0,
        links_on_tf=True,
    ),
    "oak-d": Driver(
        "radtan",
        ("/oak/left/image_raw", "/oak/right/image_raw", "/oak/imu/data"),
        ("oak_left_camera_optical_frame", "oak_right_camera_optical_frame", "oak_imu_frame"),
        shift_side=0,
        burst=5,
        urdf_lacks_imu_offset=True,
    ),
}
