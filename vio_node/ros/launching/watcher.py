"""Starts processes, starts again those that die, and stops them. It imports little, as it stays while they run."""

from __future__ import annotations

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import vio_node
from vio_node.errors import BAD_INPUT, InputError
from vio_node.interrupts import interrupt_once

# Long enough for the mapper to save a large map.
STOP_TIMEOUT_S = 30.0
MIN_RESPAWN_PERIOD_S = 1.0
CHECK_PERIOD_S = 0.1
_PR_SET_PDEATHSIG = 1
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
# From this package's own parent folder, `-m` finds the same code that runs here.
_PACKAGE_PARENT = Path(vio_node.__file__).parents[1]


class Watcher:
    """A context in which named commands run. With `respawn`, one that dies is started again.

    The `folder` of their files is removed at the end.
    """

    def __init__(self, commands: dict[str, list[str]], folder: str, respawn: bool) -> None:
        self._commands = commands
        self._folder = folder
        self._respawn = respawn
        self._started_at: dict[str, float] = {}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Watcher:
        for name in self._commands:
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
        shutil.rmtree(self._folder, ignore_errors=True)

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

    def take_over(self) -> NoReturn:
        """Replace this process by a small one that runs the commands until it is interrupted."""
        sys.stdout.flush()
        # An interrupt must wait until the new program can take it.
        signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
        os.chdir(_PACKAGE_PARENT)
        os.execv(sys.executable, [sys.executable, "-m", __name__, json.dumps(self._commands), self._folder])

    def _start(self, name: str) -> None:
        self._started_at[name] = time.monotonic()
        self.processes[name] = subprocess.Popen(self._commands[name], cwd=_PACKAGE_PARENT, preexec_fn=_detach)


def _detach() -> None:
    """Keep the terminal's Ctrl-C from a child, and have it die with its parent.

    It stays in this session: the kernel shares the CPU evenly among sessions, whatever the mapper's niceness.
    """
    os.setpgid(0, 0)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _watch(commands: dict[str, list[str]], folder: str) -> int:
    interrupt_once()
    try:
        with suppress(KeyboardInterrupt):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)
            with Watcher(commands, folder, respawn=True) as watcher:
                while True:
                    watcher.check()
                    time.sleep(CHECK_PERIOD_S)
    except InputError as error:
        print(f"vio: error: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(_watch(json.loads(sys.argv[1]), sys.argv[2]))
