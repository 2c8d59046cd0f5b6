"""Latency and long-run behaviour of the real nodes."""

from __future__ import annotations

import json
import os
import subprocess
import time

import numpy as np
import psutil

from benchmarks.tools import VIO, Bench, header, output_of, row
from vio_node.io.trajectories import read_tum


def latency(bench: Bench) -> None:
    """The three nodes and the player share two cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    offline, out = bench.run("euroc_mh01"), bench.cache / "results/replay"
    psutil.cpu_times_percent()
    output_of(*VIO, "replay", bench.recording("euroc_mh01"), "--out", out, "--rate", 1)
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    summary = json.loads((out / "summary.json").read_text())
    ours, theirs = (read_tum(folder / "trajectory.txt") for folder in (out, offline["out"]))
    apart = f"{abs(ours.positions - theirs.positions).max():.0e}" if len(ours) == len(theirs) else "not comparable"
    header(
        "Dropped frames", "From `vio run`, m", "Median, ms", "99th percentile, ms", "Worst, ms", "CPU taken by the host"
    )
    row(
        summary["dropped_frames"],
        apart,
        *(f"{value:.0f}" for value in summary["latency_ms"].values()),
        f"{stolen:.0f}%",
    )


def endurance(bench: Bench) -> None:
    """Each node after the first tenth of a replay and at its end."""
    recording, seconds = bench.cache / "long_flight", 200
    if not recording.exists():
        output_of(*VIO, "simulate", "--out", recording, "--duration", seconds)
    replay = psutil.Popen([*VIO, "replay", recording, "--out", bench.cache / "results/long"], stdout=subprocess.DEVNULL)
    samples: dict[str, list[tuple[float, float, float]]] = {}
    while replay.poll() is None:
        time.sleep(1)
        try:
            for node in replay.children():
                sample = time.monotonic(), sum(node.cpu_times()[:2]), node.memory_info().rss / 2**20
                samples.setdefault(node.cmdline()[3], []).append(sample)
        except (psutil.Error, IndexError):
            continue
    header("Node", "Memory after 20 s, MiB", "After 200 s", "CPU in the last tenth over the first")
    for name, rows in samples.items():
        series = np.array(rows[-seconds:-5])
        first, last = series[20] - series[0], series[-1] - series[-21]
        row(
            f"`{name}`",
            f"{series[20, 2]:.1f}",
            f"{series[-1, 2]:.1f}",
            f"{(last[1] / last[0]) / (first[1] / first[0]):.2f}",
        )
