"""The robot's place on the Earth: vio/fix, and earth → map (REP 105)."""

from __future__ import annotations

from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from vio_node.estimators.interface import EarthPlace
from vio_node.geometry.geodesy import Datum
from vio_node.inertial.navigation import NavigationState
from vio_node.io.messages import fill_pose
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.common.qos import INTERNAL_DEPTH, LATEST
from vio_node.ros.managed.map_frame import MapFrame
from vio_node.ros.managed.node import VioNode


class EarthPublisher:
    """Without a mapper the map is east-north-up, and its link is static. A mapper's map moves as fixes place it."""

    def __init__(self, node: VioNode, map_frame: MapFrame) -> None:
        self._map = map_frame
        self._node = node
        self._fix = node.create_publisher(NavSatFix, graph.FIX, INTERNAL_DEPTH)
        self._static = node.create_publisher(TFMessage, graph.TF_STATIC, LATEST)
        self._moving = node.create_publisher(TFMessage, graph.TF, INTERNAL_DEPTH)
        self._latched: Datum | None = None

    def publish(self, state: NavigationState, earth: EarthPlace, imu_frame: str) -> None:
        """Publish the IMU's place, and the link if it has changed."""
        fix = NavSatFix(header=convert.header(state.stamp_ns, imu_frame))
        fix.status.status = fix.status.STATUS_FIX
        place = earth.datum.from_enu(earth.T_enu_world.apply(state.T_world_imu.t))
        fix.latitude, fix.longitude, fix.altitude = place.tolist()
        fix.position_covariance = earth.covariance.ravel()
        fix.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
        self._fix.publish(fix)

        output = self._node.settings.output
        if not (output.publish_tf and output.publish_map_tf) or earth.datum == self._latched:
            return
        T_earth_map = earth.datum.T_earth_enu @ earth.T_enu_world @ self._map.T_map_world.inverse()
        link = TransformStamped(header=convert.header(state.stamp_ns, output.earth_frame))
        link.child_frame_id = output.map_frame
        fill_pose(link.transform.translation, link.transform.rotation, T_earth_map)
        if self._map.is_mappers:
            self._moving.publish(TFMessage(transforms=[link]))
        else:
            self._static.publish(TFMessage(transforms=[link]))
            self._latched = earth.datum
