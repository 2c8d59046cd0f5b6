"""Starts the graph's nodes, each in its own process, where `ros2 launch` is not installed."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import yaml

from vio_node.ros.graph import NodeGraph, program_of
from vio_node.ros.launching.watcher import Watcher


class _QuotingDumper(yaml.SafeDumper):
    """ROS reads a bare `1e3` or `y` as a number or a truth value."""


_QuotingDumper.add_representer(str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"'))


class Runner(Watcher):
    """A context in which the nodes run. With `respawn`, one that dies is started again."""

    def __init__(self, graph: NodeGraph, respawn: bool = False, quiet: bool = False) -> None:
        folder = tempfile.mkdtemp(prefix="vio_node_")
        parameters = Path(folder, "parameters.yaml")
        parameters.write_text(yaml.dump({"/**": {"ros__parameters": graph.parameters}}, Dumper=_QuotingDumper))
        for_ros = ["--ros-args", "--params-file", str(parameters), "-r", f"__ns:={graph.namespace}"]
        if quiet:
            for_ros += ["--log-level", "fatal"]
        commands = {}
        for name in graph.nodes:
            program, arguments = program_of(name)
            commands[name] = [sys.executable, "-m", "vio_node.ros.main", program, *arguments, *for_ros]
        super().__init__(commands, folder, respawn)
