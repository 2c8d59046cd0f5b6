"""An outside program for the live tests: it publishes sensors and listens, using rclpy and standard messages."""

import signal
import subprocess
import time
from array import array
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import psutil
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from helpers import ROOT, VIO, wait_for
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, Imu
from tf2_msgs.msg import TFMessage

from vio_node.inertial.samples import ImuSamples
from vio_node.io.text.trajectories import Trajectory
from vio_node.msg import Status

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def stamped(message, stamp_ns, frame):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(int(stamp_ns), 10**9)
    message.header.frame_id = frame
    return message


def stamp_ns(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def image_message(stamp, image, frame="camera"):
    height, width = image.shape
    message = Image(height=height, width=width, step=width, encoding="mono8", data=array("B", image.tobytes()))
    return stamped(message, stamp, frame)


def imu_message(stamp, reading, frame="imu"):
    message = Imu()
    gyro, accel = message.angular_velocity, message.linear_acceleration
    gyro.x, gyro.y, gyro.z, accel.x, accel.y, accel.z = map(float, reading)
    return stamped(message, stamp, frame)


def transform(parent, child, pose):
    message = stamped(TransformStamped(child_frame_id=child), 0, parent)
    t, q = message.transform.translation, message.transform.rotation
    t.x, t.y, t.z, q.x, q.y, q.z, q.w = map(float, [*pose.t, *Rotation.from_matrix(pose.R).as_quat()])
    return message


def trajectory_of(messages):
    poses = [message.pose.pose for message in messages]
    positions = np.array([(p.position.x, p.position.y, p.position.z) for p in poses])
    attitudes = Rotation.from_quat(
        [(p.orientation.x, p.orientation.y, p.orientation.z, p.orientation.w) for p in poses]
    )
    return Trajectory(np.array([stamp_ns(message) for message in messages]), positions, attitudes.as_matrix())


class Robot:
    def __init__(
        self, executor, namespace="/", topics=("cam0/image_raw", "cam1/image_raw", "imu0"), qos=None, kind=Image
    ):
        self.node, self.executor = rclpy.create_node("robot", namespace=namespace), executor
        executor.add_node(self.node)
        self.left, self.right = (self.node.create_publisher(kind, topic, qos or 10) for topic in topics[:2])
        self.imu = self.node.create_publisher(Imu, topics[2], qos or 1000)
        self.heard, self._first_ns = defaultdict(list), 0
        self.poses = self.listen(PoseWithCovarianceStamped, "vio/pose")
        self.odometry = self.listen(Odometry, "vio/odometry")
        self.status = self.listen(Status, "vio/status")

    def listen(self, kind, topic):
        self.node.create_subscription(kind, topic, self.heard[topic].append, 2000)
        return self.heard[topic]

    def place(self, *links):
        self.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=list(links)))

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=left)

    def wait(self, condition):
        wait_for(condition, self.spin)

    def connect(self):
        self.wait(lambda: all(publisher.get_subscription_count() for publisher in (self.left, self.right, self.imu)))
        self.wait(lambda: self.status and self.node.count_publishers(self.node.resolve_topic_name("vio/pose")))
        self.spin(0.5)

    def send(self, event):
        if isinstance(event, ImuSamples):
            for stamp, reading in zip(event.stamps_ns, event.readings, strict=True):
                self.imu.publish(imu_message(stamp, reading))
        else:
            self.left.publish(image_message(event.stamp_ns, event.left))
            self.right.publish(image_message(event.stamp_ns, event.right))

    def play(self, events, send=None):
        """A frame every 50 ms, and slower while the nodes are behind: a busy machine must not fail a test."""
        for event in events:
            (send or self.send)(event)
            if not isinstance(event, ImuSamples):
                self.spin(0.04)
                self._first_ns = self._first_ns or event.stamp_ns
                for _ in range(60):
                    answered_ns = stamp_ns(self.poses[-1]) if self.poses else self._first_ns
                    if not 0.3e9 < event.stamp_ns - answered_ns < 0.36e9:
                        break
                    self.spin(0.05)
        self.spin(0.5)


@contextmanager
def ros():
    rclpy.init()
    executor = SingleThreadedExecutor()
    try:
        yield executor
    finally:
        for node in executor.get_nodes():
            node.destroy_node()
        executor.shutdown()
        rclpy.shutdown()


@contextmanager
def live(log, *arguments):
    """`vio live`, which has to stop cleanly on Ctrl-C."""
    with open(log, "w") as output:
        process = psutil.Popen(
            [*VIO, "live", "--set", "output.max_backlog_s=5", *map(str, arguments)],
            cwd=ROOT,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield process
    finally:
        nodes = process.children()
        process.send_signal(signal.SIGINT)
        status = process.wait(30)
        print(log.read_text())
    assert status == 0
    assert not [node for node in nodes if node.is_running()]
    assert "Traceback" not in log.read_text()
