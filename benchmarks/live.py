"""Latency and recovery time of the real nodes."""

from __future__ import annotations

import json
import math
import os
import random
import time
from pathlib import Path

import psutil

from benchmarks.tools import VIO, Bench, header, output_of, row
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.text.trajectories import read_tum
from vio_node.ros import graph
from vio_node.settings import DEFAULT_TOPICS, OutputSettings


def latency(bench: Bench) -> None:
    """The nodes and the player share two cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    times = "Median, ms", "99th percentile, ms", "Worst, ms"
    header("Options", "Dropped frames", "From `vio run`, m", *times, "CPU taken by the host")
    for options in ([], ["--map"], ["--estimator", "keyframe"]):
        offline = bench.run("euroc_mh01", *options)
        out = bench.cache / "results/replay"
        psutil.cpu_times_percent()
        # With a robot's limit on the backlog, not a replay's.
        limit = f"output.max_backlog_s={OutputSettings().max_backlog_s}"
        output_of(*VIO, "replay", bench.recording("euroc_mh01"), "--out", out, "--set", limit, *options)
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
        summary = json.loads((out / "summary.json").read_text())
        file = "trajectory_map.txt" if "--map" in options else "trajectory.txt"
        ours, theirs = (read_tum(folder / file) for folder in (out, offline["out"]))
        apart = f"{abs(ours.positions - theirs.positions).max():.0e}" if len(ours) == len(theirs) else "not comparable"
        latencies = (f"{value:.0f}" for value in summary["latency_ms"].values())
        row(
            f"`{' '.join(options)}`" if options else "none",
            summary["dropped_frames"],
            apart,
            *latencies,
            f"{stolen:.0f}%",
        )


def respawn(bench: Bench) -> None:
    """Each node is killed once, a few seconds into the real recording."""
    os.environ.update(graph.dds_environment(local=True), ROS_DOMAIN_ID=str(random.randint(10, 100)))
    header("Killed", "From its new start to the next tracked pose, s")
    for name in graph.NODES:
        row(f"`{name}`", f"{_outage_s(bench.recording('euroc_mh01'), name):.1f}")


def _outage_s(recording: Path, name: str) -> float:
    from vio_node.msg import Status
    from vio_node.ros.common.session import ros_session, spin_once
    from vio_node.ros.launching.runner import Runner
    from vio_node.ros.playback.player import Player

    tracked_at: list[float] = []

    def on_status(status: Status) -> None:
        if status.state == Status.TRACKING:
            tracked_at.append(time.monotonic())

    nodes = graph.describe({"calibration": [recording]})
    killed_at = math.inf
    with Runner(nodes, respawn=True, quiet=True) as runner, ros_session() as executor:
        player = Player(DEFAULT_TOPICS, lambda seconds: spin_once(executor, seconds))
        player.create_subscription(Status, graph.STATUS, on_status, 100)
        executor.add_node(player)
        player.wait_for_nodes()
        for count, _ in enumerate(player.play(FolderRecording(recording).events(), 1.0, 0.0)):
            if count == 60:
                runner.processes[name].kill()
                runner.processes[name].wait()
                runner.check()
                killed_at = time.monotonic()
            # Poses that were already on their way do not count.
            if tracked_at and tracked_at[-1] > killed_at + 0.5:
                return tracked_at[-1] - killed_at
    return math.inf
