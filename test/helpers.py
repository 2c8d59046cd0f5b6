import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cv2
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


def write_depth(path, rig, change=lambda metres: np.rint(1000 * metres).astype(np.uint16)):
    """Give the folder of a rectified pair the sensor depth0, by stereo matching."""
    root = path / "mav0"
    (root / "depth0/data").mkdir(parents=True)
    shutil.copy(root / "cam0/data.csv", root / "depth0")
    matcher = cv2.StereoSGBM_create(0, 32, 5, 200, 800, uniquenessRatio=10)
    for file in (root / "cam0/data").iterdir():
        disparity = matcher.compute(cv2.imread(str(file), 0), cv2.imread(str(root / "cam1/data" / file.name), 0)) / 16
        metres = np.where(disparity > 2, rig.left.fx * rig.baseline_m / np.maximum(disparity, 2), 0.0)
        cv2.imwrite(str(root / "depth0/data" / file.name), change(metres))
