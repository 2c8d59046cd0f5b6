"""Messages and bags for the tests, made with rosbags."""

import numpy as np
from rosbags import rosbag1, rosbag2

from vio_node.geometry import rotations
from vio_node.io.bags.writing import MessageMaker

MAKER = MessageMaker()


def write(path, items, storage="MCAP", compression=None, maker=MAKER):
    if storage == "ROS1":
        writer, serialise = rosbag1.Writer(path), maker.types.serialize_ros1
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
        serialise = maker.types.serialize_cdr
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, stamp, message in items:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=maker.types)
            writer.write(connections[topic], stamp, serialise(message, message.__msgtype__))
    return path


def link_message(*links):
    """A TFMessage of each parent, child and pose."""
    stamped = []
    for parent, child, pose in links:
        shift = MAKER.make("geometry_msgs/Vector3", *pose.t)
        turn = MAKER.make("geometry_msgs/Quaternion", *rotations.quaternion_of(pose.R))
        transform = MAKER.make("geometry_msgs/Transform", shift, turn)
        stamped.append(MAKER.make("geometry_msgs/TransformStamped", MAKER.header(0, parent), child, transform))
    return MAKER.make("tf2_msgs/TFMessage", stamped)


def info_fields(camera):
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    fields = {"height": camera.height, "width": camera.width, "distortion_model": "plumb_bob"}
    fields["d"] = np.pad(np.array(camera.coefficients), (0, 5 - len(camera.coefficients)))
    return fields | {"k": K.ravel(), "r": np.eye(3).ravel(), "p": np.column_stack([K, np.zeros(3)]).ravel()}


def info_message(camera, frame):
    region = MAKER.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    return MAKER.make("sensor_msgs/CameraInfo", MAKER.header(0, frame), *info_fields(camera).values(), 0, 0, region)


def depth_message(stamp, frame, depth, encoding="16UC1"):
    data = np.frombuffer(depth.tobytes(), np.uint8)
    return MAKER.make(
        "sensor_msgs/Image", MAKER.header(stamp, frame), *depth.shape, encoding, 0, depth.strides[0], data
    )
