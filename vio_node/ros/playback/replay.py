"""A recording through the real nodes, with their estimates collected."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.errors import InputError
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.results import Results
from vio_node.io.recording import Event
from vio_node.io.text.trajectories import Trajectory, read_tum
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.export import KEYFRAMES_FILE
from vio_node.mapping.store.map_file import read_map
from vio_node.ros import graph
from vio_node.ros.common import convert, diagnostics
from vio_node.ros.common.session import ros_session, spin_once
from vio_node.ros.launching.runner import Runner
from vio_node.ros.playback.player import Player
from vio_node.srv import MapPath

# After the last message, the nodes have finished when they have been quiet for this long.
QUIET_S = 1.5
_NOT_IN_A_REPLAY = ("use-sim-time", "coasting", "no-vision")


def replay(
    events: Iterable[Event], nodes: graph.NodeGraph, rate: float, time_offset_s: float, results: Results, out: Path
) -> None:
    """Start the nodes, play the events to them at `rate` times their speed, and add what they publish to `results`.

    With the mapper, its exports go into the folder `out`.
    """
    due_s: dict[int, float] = {}
    latencies_s: list[float] = []
    topics = graph.sensor_topics(graph.settings_of(nodes.parameters))
    latest: dict[str, list[Finding]] = {}

    def on_state(message: msg.EstimatorState) -> None:
        if message.frame_ns in due_s:
            latencies_s.append(time.monotonic() - due_s.pop(message.frame_ns))
        results.add(convert.estimate_of(message))

    def on_diagnostics(message: DiagnosticArray) -> None:
        if not message.status or message.status[0].name.lstrip("/") not in nodes.nodes:
            return
        # The recording's old stamps are no wrong clock, and the summary has the spells of coasting.
        latest[message.status[0].name] = [f for f in diagnostics.findings_of(message) if f.code not in _NOT_IN_A_REPLAY]
        results.findings = distinct(finding for findings in latest.values() for finding in findings)

    with Runner(nodes) as runner, ros_session() as executor:

        def idle(seconds: float) -> None:
            runner.check()
            spin_once(executor, seconds)

        mapping = graph.MAPPER in nodes.nodes
        player = Player(topics, idle, nodes.namespace, colour=mapping)
        player.create_subscription(msg.EstimatorState, graph.STATE, on_state, 1000)
        # With a listener the buffer does all the work that it does on a robot, so the latency is a fair one.
        player.create_subscription(Odometry, graph.ODOMETRY, lambda _: None, 1, raw=True)
        player.create_subscription(TFMessage, graph.TF, lambda _: None, 1, raw=True)
        player.create_subscription(DiagnosticArray, graph.DIAGNOSTICS, on_diagnostics, 10)
        executor.add_node(player)

        def outputs_are_joined() -> bool:
            if mapping and not player.count_subscribers(player.resolve_topic_name(graph.KEYFRAME)):
                return False
            if graph.AUTOPILOT in nodes.nodes and not player.count_subscribers(
                player.resolve_topic_name(graph.CONTROL)
            ):
                return False
            return player.count_publishers(player.resolve_topic_name(graph.STATE)) > 0

        player.wait_for_nodes(outputs_are_joined)
        for stamp_ns, due in player.play(events, rate, time_offset_s):
            due_s[stamp_ns] = due
        heard = results.last
        heard_at = time.monotonic()
        while (due_s or not topics.cameras) and time.monotonic() - heard_at < QUIET_S:
            idle(0.05)
            if results.last is not heard:
                heard = results.last
                heard_at = time.monotonic()
        if mapping:
            results.mapped = _fetch_map(player, idle, out.resolve())
    if latencies_s:
        percentiles = 1e3 * np.percentile(latencies_s, [50, 99, 100])
        results.extra["latency_ms"] = dict(zip(("median", "p99", "max"), percentiles.tolist(), strict=True))


def _fetch_map(player: Player, idle: Callable[[float], None], out: Path) -> Mapped:
    def call(service: str, path: Path) -> MapPath.Response:
        client = player.create_client(MapPath, service)
        while not client.service_is_ready():
            idle(0.05)
        answer = client.call_async(MapPath.Request(path=str(path)))
        while not answer.done():
            idle(0.05)
        return answer.result()

    with tempfile.TemporaryDirectory(prefix="vio_node_") as folder:
        atlas = read_map(Path(folder, "map")) if call(graph.SAVE_MAP, Path(folder, "map")).success else Atlas()
    if not (exported := call(graph.EXPORT_MAP, out)).success:
        raise InputError(exported.message)
    keyframes = out / KEYFRAMES_FILE
    return Mapped(atlas, read_tum(keyframes) if keyframes.stat().st_size else Trajectory.empty())
