import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
VIO = [sys.executable, "-m", "vio_node.cli"]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs the real data in ../shared/{name}")
    return path


def vio(*arguments, status=0):
    done = subprocess.run([*VIO, *map(str, arguments)], capture_output=True, text=True, timeout=300, cwd=ROOT)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def refused(*arguments):
    """The one line with which vio turns bad input down."""
    lines = vio(*arguments, status=2).stderr.splitlines()
    assert len(lines) == 1, lines
    return lines[0]


def summary(out):
    return json.loads((out / "summary.json").read_text())


def poses(out):
    return np.loadtxt(out / "trajectory.txt", ndmin=2)


def numerical_jacobian(function, size, step=1e-6):
    """Of a function of an error vector, at zero. The error's axis comes last."""
    return np.stack([(function(nudge) - function(-nudge)) / (2 * step) for nudge in step * np.eye(size)], axis=-1)


def wait_for(condition, idle=time.sleep, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        idle(0.05)
