"""imu_buffer: Imu in; ImuWindow, odometry and tf out."""

from __future__ import annotations

import math
import time
from functools import partial
from importlib.util import find_spec

import numpy as np
from sensor_msgs.msg import Imu
from std_msgs.msg import Header

import vio_node.msg as msg
from vio_node.diagnosis.clocks import ClockChecks, check_sim_time
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.imu import ImuChecks
from vio_node.diagnosis.load import LIVE_HORIZON_S, RateMeter
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.buffer import ImuBuffer, ImuWindow
from vio_node.inertial.feed import ImuFeed
from vio_node.inertial.intake import SplitImu, batches
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.odometry import Sample
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.inertial.time_shift import reach_ns
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.buffer.cdr import ImuMessage, read_imu
from vio_node.ros.buffer.pausing import serve_pausing
from vio_node.ros.buffer.robot_motion import RobotMotion
from vio_node.ros.buffer.self_description import SelfDescription
from vio_node.ros.common import convert, displays
from vio_node.ros.common.body import Body
from vio_node.ros.common.qos import INTERNAL_DEPTH
from vio_node.ros.managed.links import Links
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.subscriptions import DriverTopic, message_class, silences
from vio_node.ros.managed.worker import Wait, Worker

# Seconds of samples at any rate: a stall must not cost one.
IMU_DEPTH = 4000
MAX_BATCH_NS = 110_000_000
CHECK_PERIOD_S = 0.5
# From this long before a sample that a frame waits for, every sample wakes the node.
WATCH_S = 0.006
# An estimator that has given nothing for this long may have died, and the windows carry what a new one resumes from.
RESUME_AFTER_S = 0.3


class BufferWorker(Worker):
    """Cuts the IMU's stream into windows, and carries each estimate forward as odometry and tf."""

    def __init__(self, node: VioNode) -> None:
        super().__init__(node)
        rig = node.given_rig
        # A calibration from CameraInfo has these defaults, so there is no need to wait for it.
        self._offset_s, self._noise = (rig.time_offset_s, rig.imu_noise) if rig else (0.0, ImuNoise())
        self._buffer = ImuBuffer(self.settings.imu, self._offset_s, self.topics.inertial, self.topics.cameras)
        self._feed = ImuFeed(self._offset_s)
        self._rate = RateMeter()
        self._tree = FrameTree()
        self._split = SplitImu()
        self._rows: list[Sample] = []  # new since the last `work`
        self._unbuffered: list[Sample] = []
        self.resume()
        self._inputs: list[DriverTopic] = []
        self._imu_frame = ""
        self._clocked_frame: str | None = None
        self._window = msg.ImuWindow()  # reused, and holds what every window repeats
        self._windows = node.create_publisher(msg.ImuWindow, graph.IMU_WINDOW, INTERNAL_DEPTH)
        self._batch = msg.ImuBatch()
        self._batches = node.create_publisher(msg.ImuBatch, graph.IMU_BATCH, INTERNAL_DEPTH)
        self._state: NavigationState | None = None  # the last estimate
        self._state_heard_at = 0.0
        self._sent_T_map_odom: Pose | None = None
        self._newest_ns: int | None = None  # the last sample's stamp
        self._is_flowing = False  # whether the last `work` found any
        self._motion = RobotMotion(node, self._tree, ProcessNoise.of(self._noise, self.settings.imu))
        self._description = SelfDescription(node, self._tree)
        if self.topics.inertial:
            node.listen(Header, graph.FRAME_STAMP, self._on_stamp)
        node.listen(msg.EstimatorState, graph.STATE, self._on_state, 2)
        serve_pausing(node)
        self._links = Links(node, self._tree, self._find_body)
        node.every(0.1, self._describe)
        node.every(CHECK_PERIOD_S, self._check_samples)
        node.when_joined(self._is_joined, self._start)

    def resume(self) -> None:
        """Start the checks afresh."""
        self._unchecked: list[Sample] = []
        self._imu_checks = ImuChecks(self._noise, LIVE_HORIZON_S)
        self._clock_checks = ClockChecks(self._offset_s)

    def work(self) -> None:
        """Send the windows that the new samples complete, and publish their odometry."""
        rows = self._rows
        self._rows = []
        self._unbuffered += rows
        self._unchecked += rows
        self._is_flowing = bool(rows)
        if rows:
            self._newest_ns = rows[-1].stamp_ns
        if self._newest_ns is not None and self._unbuffered and self._needs_buffering(self._newest_ns):
            self._buffer_samples()
        self._motion.add_samples(rows)
        self._rate.count += len(rows)

    def wait(self) -> Wait:
        """For the next tick while samples flow, but for the very sample that a frame needs."""
        if not self.topics.inertial:
            return Wait([graph.FRAME_STAMP, graph.STATE])
        if self._is_flowing and self._newest_ns is not None:
            spare_s = self._until_due_s(self._newest_ns) - WATCH_S
            if spare_s > 0 and self.settings.output.tick_s:
                return Wait([graph.FRAME_STAMP], min(self.settings.output.tick_s, spare_s + WATCH_S / 2))
        return Wait([graph.FRAME_STAMP, *(source.topic for source in self._inputs)])

    def _until_due_s(self, stamp_ns: int) -> float:
        """From a sample to the one that completes the next window or batch."""
        due_ns = [each for each in (self._buffer.due_ns, self._feed.due_ns) if each is not None]
        return (min(due_ns) - stamp_ns) / SECOND_NS if due_ns else math.inf

    def _is_joined(self) -> bool:
        trackers = graph.TRACKERS[: len(self.topics.per_camera())]
        return self.node.reaches(self._windows, [graph.ESTIMATOR]) and self.node.reaches(self._batches, trackers)

    def _needs_buffering(self, stamp_ns: int) -> bool:
        return self._until_due_s(stamp_ns) <= 0 or not 0 <= stamp_ns - self._buffer.history.latest_ns < MAX_BATCH_NS

    def _buffer_samples(self) -> None:
        """A batch costs no more than a single sample, so they wait until something needs them."""
        rows = self._unbuffered
        self._unbuffered = []
        for samples in batches(rows, ImuSamples):
            self._send(self._buffer.add(samples))

    def _check_samples(self) -> None:
        for samples in batches(self._unchecked, ImuSamples):
            self._imu_checks.add(samples)
            self._clock_checks.add_imu(samples.stamps_ns)
        self._unchecked = []

    def findings(self) -> list[Finding]:
        """What is wrong with the IMU, the clocks or the calibration's topics."""
        if not self.topics.inertial:
            return [*self._description.findings(), *self._motion.findings()]
        found = silences(self._inputs, self.settings.topics.patience_s)
        latest_ns = self._buffer.history.latest_ns
        if not found and latest_ns >= 0 and time.monotonic() - self._inputs[0].heard_at < 0.5:
            sim_time = self.node.get_parameter("use_sim_time").value
            now_ns = self.node.get_clock().now().nanoseconds
            found = check_sim_time(sim_time, self.node.count_publishers("/clock") > 0, now_ns, latest_ns)
        checks = self._description, self._motion, self._imu_checks, self._clock_checks
        return distinct([*found, *(finding for check in checks for finding in check.findings())])

    def values(self) -> dict[str, object]:
        """The rates in and out, and how often map → odom has taken a jump."""
        return {
            "imu_rate_hz": self._rate.read_hz(),
            "odometry_rate_hz": self._motion.publisher.rate.read_hz(),
            "jumps": self._motion.odometry.jumps,
        }

    def follow_settings(self) -> None:
        """Publish as they now say."""
        self._motion.follow_settings()

    def _start(self) -> None:
        if not self.topics.inertial:
            # No IMU holds the first windows back until they reach their nodes, so the tracker must wait for this.
            self.node.listen(Header, graph.FRAME_STAMP, self._on_stamp)
            self._imu_frame = "imu"
            self._find_body()
            return
        kinds = (Imu, message_class("px4_msgs/SensorCombined")) if find_spec("px4_msgs") else (Imu,)
        for topic in filter(None, (self.topics.imu, self.topics.accel)):
            self._inputs.append(DriverTopic(self.node, kinds, topic, partial(self._on_imu, topic), IMU_DEPTH, read_imu))

    def _describe(self) -> None:
        self._description.attempt(self._imu_frame)
        if self._imu_frame:
            self._links.seek([self._imu_frame, *self._description.camera_frames()], self._description.is_waiting)

    def _on_imu(self, topic: str, message: ImuMessage) -> None:
        messages.check_sample(message.stamp_ns, message.reading, topic)
        if self.topics.accel:
            joined = self._split.add(topic == self.topics.imu, message.stamp_ns, np.array(message.reading))
            self._rows += [Sample(stamp_ns, reading.tolist()) for stamp_ns, reading in joined]
        else:
            self._rows.append(Sample(message.stamp_ns, message.reading))
        if not self._imu_frame and topic == self.topics.imu:
            self._imu_frame = message.frame.decode(errors="replace").lstrip("/") or "imu"
            self._find_body()

    def _on_stamp(self, header: Header) -> None:
        # Several cameras' stamps come interleaved, and only one stream can be checked.
        self._clocked_frame = header.frame_id if self._clocked_frame is None else self._clocked_frame
        if not self.topics.pairs or header.frame_id == self._clocked_frame:
            self._clock_checks.add_frame(messages.stamp_of(header), self._newest_ns)
            self._feed.note_frame(messages.stamp_of(header))
        self._send(self._buffer.announce(messages.stamp_of(header)))

    def _on_state(self, message: msg.EstimatorState) -> None:
        state = convert.navigation_of(message)
        self._motion.correct(message, state)
        self._window.origin = message.origin
        if abs(message.time_offset_s - self._offset_s) < 1.0:
            # The filter reads further ahead while it is unsure of the offset.
            ahead_s = (reach_ns(min(1.0, message.calibration_sigma[0])) - RATE_SPAN_NS) / SECOND_NS
            self._buffer.follow_offset(message.time_offset_s + ahead_s)
        self._state = state
        self._state_heard_at = time.monotonic()

    def _find_body(self) -> None:
        if not self._imu_frame:
            return
        body = Body.find(self._tree, self._imu_frame, self.settings.output)
        self._motion.set_body(body)
        self._window.body_frame = body.frame
        self._window.root_frame = body.root
        self._window.root = convert.pose_message(body.T_body_root)
        self._window.body = convert.pose_message(body.T_imu_body)

    def _send(self, windows: list[ImuWindow]) -> None:
        """Send the trackers their samples if those are due, and then these windows."""
        samples = self._feed.take(self._buffer.history.samples, windows[-1].stamp_ns if windows else None)
        if len(samples):
            convert.fill_samples(self._batch, samples)
            self._batches.publish(self._batch)
        for window in windows:
            convert.fill_window(self._window, window, self._imu_frame)
            self._fill_what_restarts_need()
            self._windows.publish(self._window)

    def _fill_what_restarts_need(self) -> None:
        state = self._state
        if state is None:
            return
        last = self._window.last_estimate
        if not last.header.frame_id or time.monotonic() - self._state_heard_at > RESUME_AFTER_S:
            header = convert.header(state.stamp_ns, self.settings.output.map_frame)
            self._window.last_estimate = displays.pose_message(header, state.T_world_imu, state.pose_covariance)
        if self._motion.odometry.T_map_odom is not self._sent_T_map_odom:
            self._sent_T_map_odom = self._motion.odometry.T_map_odom
            self._window.odom = convert.pose_message(self._sent_T_map_odom)
