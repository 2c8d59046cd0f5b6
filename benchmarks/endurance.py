"""An hour of simulated time through the live nodes, with faults thrown in."""

from __future__ import annotations

import os
import random
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.tools import Bench, header, row
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.calibration import kalibr
from vio_node.io.recording import Event
from vio_node.ros import graph
from vio_node.settings import DEFAULT_TOPICS
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

# Small images at low rates and the fast preset let two cores play the hour in about ten minutes.
HOUR_S = 3600
LAP_S = 30
CAMERA_HZ = 10
IMU_HZ = 50
RATE = 8.0
FAULTS = ("dark", "frozen", "wrong size", "cameras silent", "IMU silent", "NaN", "spike", "stray stamp", "loop")


def laps(simulation: Simulation) -> Iterator[Event]:
    """One flight again and again, so the robot is also carried off at every lap. Each lap has 3 s of one fault."""
    frames = [event for event in simulation.events() if isinstance(event, Frame)]
    per_frame = IMU_HZ // CAMERA_HZ
    first = int(simulation.imu.stamps_ns.searchsorted(frames[0].stamp_ns))
    shift_ns = 0
    for lap in range(HOUR_S // LAP_S):
        fault = FAULTS[lap % len(FAULTS)]
        for index, frame in enumerate(frames):
            now = fault if 10 * CAMERA_HZ <= index < 13 * CAMERA_HZ else ""
            imu = simulation.imu[first + index * per_frame : first + (index + 1) * per_frame]
            stamps = imu.stamps_ns + shift_ns
            readings = imu.readings.copy()
            readings[0] += {"NaN": np.nan, "spike": 30.0}.get(now, 0.0)
            if now == "stray stamp":
                stamps[0] += 1000 * SECOND_NS
            left = {"dark": frame.left // 64, "frozen": frames[0].left, "wrong size": frame.left[::2]}.get(
                now, frame.left
            )
            if now != "cameras silent":
                yield Frame(frame.stamp_ns + shift_ns, left, frame.right)
            if now != "IMU silent":
                yield ImuSamples(stamps, readings)
        if fault != "loop":
            shift_ns += LAP_S * SECOND_NS


def endurance(bench: Bench) -> None:
    """Run the live nodes through an hour of faults, and print their memory and CPU over time."""
    os.environ.update(graph.dds_environment(local=True), ROS_DOMAIN_ID=str(random.randint(10, 100)))
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from vio_node.msg import Status
    from vio_node.ros.common.session import ros_session, spin_once
    from vio_node.ros.launching.runner import Runner
    from vio_node.ros.playback.player import Player

    rig = make_rig("rectified")
    rig = replace(rig, left=rig.left.halved(), right=rig.right.halved())
    bench.cache.mkdir(parents=True, exist_ok=True)
    (bench.cache / "small_rig.yaml").write_text(kalibr.dumps(rig))
    events = laps(Simulation(rig, Scenario("flight", LAP_S, camera_hz=CAMERA_HZ, imu_hz=IMU_HZ)))
    nodes = graph.describe({"calibration": [bench.cache / "small_rig.yaml"], "preset": "fast"})
    heard: Counter[str] = Counter()

    def on_pose(message: PoseWithCovarianceStamped) -> None:
        heard["poses"] += 1
        heard["not finite"] += not np.isfinite(message.pose.covariance.sum() + message.pose.pose.position.x)

    samples = []
    poses = []
    with Runner(nodes, quiet=True) as runner, ros_session() as executor:
        player = Player(DEFAULT_TOPICS, lambda seconds: spin_once(executor, seconds))
        player.create_subscription(PoseWithCovarianceStamped, graph.POSE, on_pose, 1000)
        player.create_subscription(Status, graph.STATUS, lambda status: heard.update([status.name]), 1000)
        executor.add_node(player)
        player.wait_for_nodes()
        processes = [psutil.Process(process.pid) for process in runner.processes.values()]
        processes.append(psutil.Process())
        began = time.monotonic()
        for count, _ in enumerate(player.play(events, RATE, 0.0)):
            spin_once(executor, 0.0)
            if count % (LAP_S * CAMERA_HZ) == 0:
                runner.check()
                poses.append(heard["poses"])
                samples.append([(p.memory_info().rss / 2**20, sum(p.cpu_times()[:2])) for p in processes])
        runner.check()
    series = np.array(samples)
    tenth = len(samples) // 10
    # The player's work is the same in every lap, so dividing by its CPU time takes out the machine's mood.
    first, last = (spent[:, 1] / spent[-1, 1] for spent in (series[tenth] - series[0], series[-1] - series[-1 - tenth]))
    # At this speed the tracker may drop frames, and then the others have less to do.
    more_poses = (poses[-1] - poses[-1 - tenth]) / (poses[tenth] - poses[0])
    growth = "CPU, last tenth over first", "The same for each pose"
    header("Node", "Memory after 6 min, MiB", "After 30 min", "After 60 min", *growth)
    for index, name in enumerate(nodes.nodes):
        memory = (f"{series[at, index, 0]:.0f}" for at in (tenth, 5 * tenth, -1))
        row(f"`{name}`", *memory, *(f"{last[index] / first[index] / by:.2f}" for by in (1, more_poses)))
    print(f"\nNo node stopped in {time.monotonic() - began:.0f} s. Heard: {dict(heard)}.")
