"""Starts the graph's nodes, each in its own process, where `ros2 launch` is not installed."""

from __future__ import annotations

import ctypes
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

import vio_node
from vio_node.errors import BAD_INPUT, InputError
from vio_node.ros.graph import NodeGraph, program_of

# Long enough for the mapper to save a large map.
STOP_TIMEOUT_S = 30.0
MIN_RESPAWN_PERIOD_S = 1.0
_PR_SET_PDEATHSIG = 1


class _QuotingDumper(yaml.SafeDumper):
    """ROS reads a bare `1e3` or `y` as a number or a truth value."""


_QuotingDumper.add_representer(str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"'))


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class Runner:
    """A context in which the nodes run. With `respawn`, one that dies is started again."""

    def __init__(self, graph: NodeGraph, respawn: bool = False, quiet: bool = False) -> None:
        self._graph = graph
        self._respawn = respawn
        self._quiet = quiet
        self._started_at: dict[str, float] = {}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Runner:
        self._folder = tempfile.TemporaryDirectory(prefix="vio_node_")
        self._parameters = Path(self._folder.name, "parameters.yaml")
        self._parameters.write_text(
            yaml.dump({"/**": {"ros__parameters": self._graph.parameters}}, Dumper=_QuotingDumper)
        )
        for name in self._graph.nodes:
            self._start(name)
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes.values():
            process.terminate()
        for process in self.processes.values():
            try:
                process.wait(STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        self._folder.cleanup()

    def check(self) -> None:
        """Start a dead node again, or raise InputError if that is not wanted or it refused its input."""
        for name, process in self.processes.items():
            if process.poll() is None:
                continue
            if not self._respawn or process.returncode == BAD_INPUT:
                raise InputError(f"the node {name} stopped with status {process.returncode}")
            if time.monotonic() - self._started_at[name] > MIN_RESPAWN_PERIOD_S:
                print(f"{name} stopped with status {process.returncode}; starting it again", file=sys.stderr)
                self._start(name)

    def _start(self, name: str) -> None:
        program, arguments = program_of(name)
        command = [sys.executable, "-m", "vio_node.ros.main", program, *arguments, "--ros-args"]
        command += ["--params-file", str(self._parameters), "-r", f"__ns:={self._graph.namespace}"]
        if self._quiet:
            command += ["--log-level", "fatal"]
        self._started_at[name] = time.monotonic()
        # From this package's own parent folder, `-m` finds the same code that runs here.
        self.processes[name] = subprocess.Popen(
            command, cwd=Path(vio_node.__file__).parents[1], start_new_session=True, preexec_fn=_die_with_parent
        )
