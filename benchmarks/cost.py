"""What a robot pays for the live nodes: the CPU of every process, the delay and the memory, with subscribers."""

from __future__ import annotations

import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.tools import VIO, Bench, header, row
from vio_node.io.calibration import kalibr
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.messages import stamp_of
from vio_node.io.recording import Event
from vio_node.ros import graph
from vio_node.settings import DEFAULT_TOPICS
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

# A pose bears the IMU's time, which is within this of its image's stamp.
SAME_FRAME_NS = 12_000_000
LARGE_SIZE = (1280, 800)
LARGE_SCENARIO = Scenario(duration_s=20.0, camera_hz=30.0, imu_hz=400.0)


@dataclass(frozen=True)
class Cost:
    """One live run. Times are in yardsticks, and CPU is per frame."""

    yardstick_ms: float
    cpu: dict[str, float]
    delays: np.ndarray
    memory_mib: float
    dropped: int


def live_cost(bench: Bench) -> None:
    """Print the offline cost of a real recording, and then that of `vio live` in several set-ups."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    os.environ.update(graph.dds_environment(local=True), ROS_DOMAIN_ID=str(random.randint(10, 100)))
    print(f"`vio run` takes {bench.run('euroc_mh01', timed=True)['yardsticks']:.2f} yardsticks a frame.\n")
    nodes = (f"`{name}`" for name in graph.NODES)
    header("Set-up", *nodes, "All", "Median delay", "99th percentile", "Memory, MiB", "Dropped", "Yardstick, ms")
    recording = bench.recording("euroc_mh01")
    events = list(FolderRecording(recording).events())
    _print("default", _measure(bench, events, recording))
    _print("`preset:=fast`", _measure(bench, events, recording, "--preset", "fast"))
    _print("nodes that compute nothing", _measure(bench, events, None))
    _print("with the mapper", _measure(bench, events, recording, "--map"))
    with socket.socket(type=socket.SOCK_DGRAM) as autopilot:
        autopilot.bind(("127.0.0.1", 0))
        link = f"udpout:127.0.0.1:{autopilot.getsockname()[1]}"
        _print("with an autopilot's link", _measure(bench, events, recording, "--mavlink", link))
    _print("1280x800 at 30 Hz, IMU at 400 Hz", _measure(bench, *_large_recording(bench)))


def _print(name: str, cost: Cost) -> None:
    cpu = [*(cost.cpu[node] for node in graph.NODES), sum(cost.cpu.values())]
    figures = (f"{value:.2f}" for value in (*cpu, *np.percentile(cost.delays, [50, 99])))
    row(name, *figures, f"{cost.memory_mib:.0f}", cost.dropped, f"{cost.yardstick_ms:.1f}")


def _large_recording(bench: Bench) -> tuple[list[Event], Path]:
    rig = make_rig()
    width, height = LARGE_SIZE
    zoom = width / rig.left.width
    left, right = (
        replace(each, width=width, height=height, fx=zoom * each.fx, fy=zoom * each.fy, cx=width / 2, cy=height / 2)
        for each in (rig.left, rig.right)
    )
    rig = replace(rig, left=left, right=right)
    file = bench.cache / "results/large.yaml"
    file.write_text(kalibr.dumps(rig))
    return list(Simulation(rig, LARGE_SCENARIO).events()), file


def _measure(bench: Bench, events: list[Event], calibration: Path | None, *options: str) -> Cost:
    """Without a calibration, it measures the idle nodes."""
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import PointCloud2
    from tf2_msgs.msg import TFMessage

    from vio_node.ros.common.session import ros_session, spin_once
    from vio_node.ros.playback.player import Player

    heard_at: dict[int, float] = {}

    def on_pose(pose: PoseWithCovarianceStamped) -> None:
        heard_at[stamp_of(pose.header)] = time.monotonic()

    with live_nodes(calibration, options) as parent, ros_session() as spinner:
        player = Player(DEFAULT_TOPICS, lambda seconds: spin_once(spinner, seconds))
        player.create_subscription(PoseWithCovarianceStamped, graph.POSE, on_pose, 100)
        for kind, topic in ((Odometry, graph.ODOMETRY), (TFMessage, graph.TF), (PointCloud2, graph.LANDMARKS)):
            player.create_subscription(kind, topic, lambda _: None, 100)
        spinner.add_node(player)
        player.wait_for_nodes(lambda: "--map" not in options or player.count_subscribers("/vio/keyframe") > 0)
        with yardstick(bench) as measured:
            before = _cpu_s(parent)
            sent_at = dict(player.play(events, 1.0, 0.0))
            deadline = time.monotonic() + 0.3
            while time.monotonic() < deadline:
                spin_once(spinner, 0.05)
            after = _cpu_s(parent)
        memory = sum(process.memory_full_info().pss for process in (parent, *parent.children()))
    yardstick_s = measured[0] / 1e3
    stamps = np.array(list(sent_at))
    delays = []
    for stamp, at_s in heard_at.items():
        nearest = int(stamps[abs(stamps - stamp).argmin()])
        if abs(nearest - stamp) < SAME_FRAME_NS:
            delays.append((at_s - sent_at[nearest]) / yardstick_s)
    cpu = {name: (after[name] - before[name]) / len(sent_at) / yardstick_s for name in before}
    # Nothing says that the data has ended, so the last frame may wait for the IMU.
    dropped = max(len(sent_at) - len(delays) - 1, 0)
    return Cost(measured[0], cpu, np.array(delays), memory / 2**20, dropped)


def _cpu_s(parent: psutil.Process) -> dict[str, float]:
    spent = {"parent": sum(parent.cpu_times()[:2])}
    for child in parent.children():
        name = next(word for word in child.cmdline() if word in (*graph.NODES, graph.MAPPER, graph.AUTOPILOT))
        spent[name] = sum(child.cpu_times()[:2])
    return spent


@contextmanager
def live_nodes(calibration: Path | None, options: tuple[str, ...]) -> Iterator[psutil.Process]:
    """Runs `vio live` while the block does."""
    command = [*VIO, "live", "--calibration", str(calibration), *options]
    if calibration is None:
        command = [sys.executable, "-m", "benchmarks.idle_nodes"]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()


@contextmanager
def yardstick(bench: Bench) -> Iterator[list[float]]:
    """Times the yardstick while the block runs. Afterwards the list holds its milliseconds."""
    command = [sys.executable, str(bench.shared / "bench/yardstick.py"), "cat"]
    measured: list[float] = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield measured
        measured.append(float(process.communicate()[0].split()[-1]))
