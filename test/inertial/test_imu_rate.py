"""What runs for every IMU sample: dead reckoning in plain floats, and messages as bytes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import NavigationState, advance
from vio_node.inertial.propagator import ImuPropagator
from vio_node.inertial.samples import ImuSamples
from vio_node.ros.buffer.cdr import OdometryBytes, TransformBytes, read_imu
from vio_node.settings import ImuSettings

POSE, TWIST = (1.0, 2.0, 3.0, 0.0, 0.6, 0.0, 0.8), (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
FRAMES = ["", "a", "imu", "base_link", "röver/camera_imu_optical_frame"]


def test_the_propagator_gives_the_filters_own_dead_reckoning():
    rng = np.random.default_rng(0)
    world, body = (Pose(rotations.exp(rng.normal(size=3)), rng.normal(size=3)) for _ in range(2))
    state = NavigationState(0, world, rng.normal(size=3), rng.normal(0, 0.1, 6), np.full(6, 1.01), np.eye(21))
    samples = ImuSamples(np.arange(12) * 5_000_000, rng.normal(0, 2, (12, 6)))
    frame = Pose(rotations.exp(np.array([0.0, 0.0, 1.0])), np.ones(3))
    propagator = ImuPropagator(state, samples.readings[0].tolist(), frame, body)
    for stamp_ns, reading in samples[1:].rows():
        propagator.step(stamp_ns, reading.tolist())
    whole = advance(state, samples, 55_000_000, ProcessNoise.of(ImuNoise(), ImuSettings()))
    assert_allclose(propagator.T_frame_body.matrix(), (frame @ whole.T_world_imu @ body).matrix(), atol=1e-9)
    rate = samples.readings[-1, :3] * 1.01 - state.bias[:3]
    twist = np.array([whole.velocity + np.cross(rate, body.t), rate]) @ body.R
    assert_allclose(propagator.body().twist, twist.ravel(), atol=1e-9)


@pytest.fixture(scope="module")
def types():
    typesys = pytest.importorskip("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)


@pytest.mark.parametrize("frame", FRAMES)
def test_odometry_and_tf_are_what_another_library_reads(types, frame):
    writer = OdometryBytes("odom", frame)
    writer.set_covariances(np.arange(36.0), -np.arange(36.0))
    message = types.deserialize_cdr(writer.filled(5_000_000_007, POSE, TWIST), "nav_msgs/msg/Odometry")
    assert (message.header.stamp.sec, message.header.stamp.nanosec, message.child_frame_id) == (5, 7, frame)
    assert (message.pose.pose.position.y, message.pose.pose.orientation.w) == (2.0, 0.8)
    assert (message.twist.twist.angular.z, message.pose.covariance[35], message.twist.covariance[1]) == (0.6, 35, -1)
    data = TransformBytes([("map", frame), (frame, "body")]).filled(9, [POSE[::-1], POSE])
    upper, lower = types.deserialize_cdr(data, "tf2_msgs/msg/TFMessage").transforms
    assert (upper.child_frame_id, lower.header.frame_id, lower.header.stamp.nanosec) == (frame, frame, 9)
    assert (upper.transform.translation.x, lower.transform.rotation.w) == (0.8, 0.8)


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("frame", FRAMES)
def test_an_imu_message_is_read_as_another_library_writes_it(types, frame, little_endian):
    make = types.types
    header = make["std_msgs/msg/Header"](make["builtin_interfaces/msg/Time"](5, 7), frame)
    rate, force = (make["geometry_msgs/msg/Vector3"](*part) for part in (TWIST[:3], TWIST[3:]))
    attitude, covariance = make["geometry_msgs/msg/Quaternion"](*POSE[3:]), np.full(9, 9.0)
    message = make["sensor_msgs/msg/Imu"](header, attitude, covariance, rate, covariance, force, covariance)
    data = bytes(types.serialize_cdr(message, "sensor_msgs/msg/Imu", little_endian=little_endian))
    assert read_imu(data, "imu0") == (5_000_000_007, frame.encode(), TWIST)
    with pytest.raises(InputError, match="imu0: a message is not"):
        read_imu(data[:100], "imu0")
