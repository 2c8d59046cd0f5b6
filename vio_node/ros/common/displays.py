"""The standard messages that users and RViz read."""

from __future__ import annotations

from array import array

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from vio_node.estimators.interface import Landmarks
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.messages import fill_pose, fill_vector

ELLIPSOID_SIGMAS = 3.0
# The first pose is certain. Rounding takes its eigenvalues below zero, and RViz then warns and draws nothing.
_COVARIANCE_FLOOR = 1e-12 * np.eye(6)
_FIELDS = [
    PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1) for k, name in enumerate((*"xyz", "rgb"))
]
_ELLIPSOID_COLOUR = ColorRGBA(r=0.2, g=0.7, b=1.0, a=0.35)


def symmetric(covariance: Array) -> Array:
    """A covariance made exactly symmetric, flat as messages hold it."""
    return (0.5 * (covariance + covariance.T)).ravel()


def pose_message(stamp: Header, pose: Pose, covariance: Array) -> PoseWithCovarianceStamped:
    """A pose and its covariance (6, 6) under a header."""
    message = PoseWithCovarianceStamped(header=stamp)
    fill_pose(message.pose.pose.position, message.pose.pose.orientation, pose)
    message.pose.covariance = symmetric(covariance + _COVARIANCE_FLOOR)
    return message


def cloud_message(stamp: Header, points: Array, colours: Array | None = None) -> PointCloud2:
    """Points (n, 3) as a cloud, with their red, green and blue (n, 3) if those are given."""
    rows = np.ascontiguousarray(points, "<f4").view(np.uint8).reshape(-1, 12)
    if colours is not None:
        # By ROS's custom, blue, green and red are the low bytes of a float.
        rows = np.hstack([rows, colours[:, ::-1], np.zeros((len(rows), 1), np.uint8)])
    data = array("B", rows.tobytes())
    return PointCloud2(
        header=stamp,
        height=1,
        width=len(points),
        fields=_FIELDS[: rows.shape[1] // 4],
        point_step=rows.shape[1],
        row_step=len(data),
        data=data,
        is_dense=True,
    )


def ellipsoids_message(stamp: Header, landmarks: Landmarks) -> MarkerArray:
    """An ellipsoid for each landmark's covariance, in place of all earlier ones."""
    variances, axes = np.linalg.eigh(landmarks.covariances)
    axes[:, :, 0] *= np.linalg.det(axes)[:, None]  # eigenvectors may be left-handed
    diameters = 2 * ELLIPSOID_SIGMAS * np.sqrt(np.maximum(variances, 1e-8))
    markers = [Marker(header=stamp, action=Marker.DELETEALL)]
    for index, (position, R, size) in enumerate(zip(landmarks.positions, axes, diameters, strict=True)):
        marker = Marker(header=stamp, ns="landmarks", id=index, type=Marker.SPHERE, color=_ELLIPSOID_COLOUR)
        fill_pose(marker.pose.position, marker.pose.orientation, Pose(R, position))
        fill_vector(marker.scale, size)
        markers.append(marker)
    return MarkerArray(markers=markers)
