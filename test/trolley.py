"""A differential-drive robot that is simulated as it is driven, and the tf tree that it sees."""

from collections import defaultdict

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from robot import Robot, stamp_ns, stamped, transform
from tf2_msgs.msg import TFMessage

from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration import kalibr
from vio_node.io.messages import pose_of
from vio_node.simulation.recording import START_NS
from vio_node.simulation.scene import Renderer, Room, make_texture
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig(halved=True)
T_FOOTPRINT_BASE = Pose(np.eye(3), np.array([0.0, 0.0, 0.1]))
T_FOOTPRINT_IMU = Pose(np.eye(3), np.array([0.35, 0.0, 0.6]))
SAMPLE_S, SAMPLES_PER_FRAME, LAG_S = 0.005, 20, 0.15
WHEEL_ERRORS = (1.03, 1.08)


def planar(x, y, heading):
    return Pose(rotations.exp(np.array([0.0, 0.0, heading])), np.array([x, y, 0.0]))


def calibration(folder):
    (folder / "rig.yaml").write_text(kalibr.dumps(RIG))
    return folder / "rig.yaml"


class Trolley:
    """`pose` is its footprint's true one, `wheel_pose` that in the wheels' odom, and `truth` the former by stamp."""

    def __init__(self, pose=None, radius_m=1.2, start_ns=START_NS):
        self.pose, self.wheel_pose, self.stamp_ns = pose or Pose.identity(), planar(0.0, 0.0, 0.0), start_ns
        self.truth, self._twist, self._smoothed = {}, np.zeros(2), np.zeros(2)
        self._rng = np.random.default_rng(start_ns)
        room = Room(np.array([-radius_m - 2.3, -2.3, 0.0]), np.array([radius_m + 2.3, 2 * radius_m + 2.3, 2.6]))
        self._renderer = Renderer(RIG.left, room, make_texture(np.random.default_rng(0)))

    def drive(self, speed, turn_rate):
        """The samples of a tenth of a second under this command."""
        stamps, readings = [], []
        for _ in range(SAMPLES_PER_FRAME):
            before = self._twist
            self._smoothed = self._smoothed + ((speed, turn_rate) - self._smoothed) * SAMPLE_S / LAG_S
            self._twist = before + (self._smoothed - before) * SAMPLE_S / LAG_S
            mean = (before + self._twist) / 2
            self.pose = self.pose @ _arc(*mean)
            self.wheel_pose = self.wheel_pose @ _arc(*mean * WHEEL_ERRORS)
            self.stamp_ns += round(SAMPLE_S * 1e9)
            self.truth[self.stamp_ns] = self.pose
            (v, w), (dv, dw), arm = self._twist, (self._smoothed - self._twist) / LAG_S, T_FOOTPRINT_IMU.t[0]
            stamps.append(self.stamp_ns)
            readings.append([0.002, -0.001, w + 0.003, dv - w * w * arm, v * w + dw * arm, 9.81])
        noise = self._rng.normal(0, np.repeat([0.002, 0.02], 3), (SAMPLES_PER_FRAME, 6))
        return ImuSamples(np.array(stamps), np.array(readings) + noise)

    def look(self, light=1.0):
        """The frame of a moment ago, so that the IMU has passed it."""
        at_ns = self.stamp_ns - 10_000_000
        mounts = RIG.T_imu_left, RIG.T_imu_right
        images = [light * self._renderer.render(self.truth[at_ns] @ T_FOOTPRINT_IMU @ mount) for mount in mounts]
        noisy = [image + self._rng.normal(0.5, 1.0, image.shape) for image in images]
        return Frame(at_ns, *(np.clip(image, 0, 255).astype(np.uint8) for image in noisy))


def _arc(speed, turn_rate):
    angle = turn_rate * SAMPLE_S
    return planar(speed * SAMPLE_S * np.cos(angle / 2), speed * SAMPLE_S * np.sin(angle / 2), angle)


class FloorRobot(Robot):
    """Publishes a trolley's sensors and static links, and with `wheels` a wheel controller's link."""

    def __init__(self, executor, trolley, footprint=True, wheels=False):
        super().__init__(executor)
        self.trolley, self.root = trolley, "base_footprint" if footprint else "base_link"
        self.T_footprint_root = Pose.identity() if footprint else T_FOOTPRINT_BASE
        static = [transform("base_link", "imu", T_FOOTPRINT_BASE.inverse() @ T_FOOTPRINT_IMU)]
        static += [transform("base_footprint", "base_link", T_FOOTPRINT_BASE)] if footprint else []
        self.place(*static)
        self.links, self.parents = {}, defaultdict(set)
        self._note(TFMessage(transforms=static))
        self.node.create_subscription(TFMessage, "/tf", self._note, 1000)
        self.diagnostics, self._wheels = self.listen(DiagnosticArray, "/diagnostics"), None
        if wheels:
            self.start_wheel_controller()

    def start_wheel_controller(self):
        self._wheels = self.node.create_publisher(TFMessage, "/tf", 100)

    def _note(self, message):
        for link in message.transforms:
            self.links[link.child_frame_id] = link
            self.parents[link.child_frame_id].add(link.header.frame_id)

    def link(self, child):
        return pose_of(self.links[child].transform.translation, self.links[child].transform.rotation, "")

    def in_map(self):
        """The root's pose by tf, and the footprint's true pose at that time."""
        return self.link("odom") @ self.link(self.root), self.trolley.truth[stamp_ns(self.links[self.root])]

    def status_of(self, node):
        return next((each.status[0] for each in reversed(self.diagnostics) if each.status[0].name == node), None)

    def step(self, speed, turn_rate, light=1.0, imu=True, cameras=True):
        """A tenth of a second. It waits for the pose, if one is to be expected, so a busy machine changes nothing."""
        trolley, was_answered = self.trolley, self.poses and self.trolley.stamp_ns - stamp_ns(self.poses[-1]) < 2.5e8
        samples = trolley.drive(speed, turn_rate)
        if self._wheels:
            link = stamped(transform("odom", self.root, trolley.wheel_pose), trolley.stamp_ns, "odom")
            self._wheels.publish(TFMessage(transforms=[link]))
        if imu:
            self.send(samples)
        if cameras:
            self.send(trolley.look(light))
        self.spin(0.02)
        for _ in range(100 if was_answered and imu and cameras else 0):
            if abs(trolley.stamp_ns - stamp_ns(self.poses[-1])) < 1.5e8:
                break
            self.spin(0.02)

    def drive_until(self, condition, speed, turn_rate, **options):
        for _ in range(600):
            if condition():
                return
            self.step(speed, turn_rate, **options)
            self.spin(0.02)
        raise AssertionError("it never happened")

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, name)
        self.wait(client.service_is_ready)
        answer = client.call_async(kind.Request(**fields))
        self.wait(answer.done)
        self.node.destroy_client(client)
        return answer.result()
