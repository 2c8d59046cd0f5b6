"""The estimator on a second computer: two network namespaces, joined by a link that loses 5% each way."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import ROOT, VIO
from numpy.testing import assert_allclose

from vio_node.io.text.trajectories import read_tum

pytestmark = pytest.mark.ros
LOSS = (
    "table ip lossy "
    "{\nchain in {\ntype filter hook input priority 0;\niifname wire numgen random mod 100 < 5 counter drop\n}\n}\n"
)
DRIVE = """
import sys
import numpy as np
from robot import Robot, ros, trajectory_of
from vio_node.io.datasets.folders import FolderRecording, Path
with ros() as executor:
    robot = Robot(executor)
    robot.wait(lambda: robot.status)
    robot.connect()
    robot.spin(3)
    robot.play(FolderRecording(Path(sys.argv[1])).events())
    robot.wait(lambda: len(robot.poses) > 40)
    robot.spin(3)
poses = trajectory_of(robot.poses)
np.savez(sys.argv[2], stamps=poses.stamps_ns, positions=poses.positions, lost=robot.status[-1].lost_windows)
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True)


def test_nodes_on_two_hosts_with_packet_loss(simulated, simulated_run, tmp_path):
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs root, iproute2 and nftables")
    hosts = [f"vio{os.getpid()}{side}" for side in "ab"]
    # Inside the namespaces there is only the one link, so the shipped profile cannot reach anything else.
    variables = {
        key: value for key, value in os.environ.items() if "LOCALHOST" not in key + value and "PROFILES_FILE" not in key
    }
    variables |= {"PYTHONPATH": f"{ROOT / 'test'}:{os.environ.get('PYTHONPATH', '')}"}
    driver = {"FASTDDS_DEFAULT_PROFILES_FILE": str(ROOT / "config/fastdds.xml")}
    with ExitStack() as stack:
        for host in hosts:
            try:
                ip(f"netns add {host}")
            except subprocess.CalledProcessError:
                pytest.skip("may not make network namespaces")
            stack.callback(ip, f"netns delete {host}")
        ip(f"link add wire netns {hosts[0]} type veth peer name wire netns {hosts[1]}")
        for number, (host, nodes) in enumerate(zip(hosts, ("stereo_tracker,imu_buffer", "estimator"), strict=True), 1):
            for words in (
                f"address add 192.0.2.{number}/24 dev wire",
                "link set wire up",
                "link set lo up",
                "route add default dev wire",
            ):
                ip(f"-n {host} {words}")
            subprocess.run(["ip", "netns", "exec", host, "nft", "-f", "-"], input=LOSS.encode(), check=True)
            calibration = ["--calibration", simulated] * (number == 1)
            process = subprocess.Popen(
                [
                    "ip",
                    "netns",
                    "exec",
                    host,
                    *VIO,
                    "live",
                    "--set",
                    "output.max_backlog_s=5",
                    "--nodes",
                    nodes,
                    *calibration,
                ],
                env=variables,
            )
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)
        drive = [sys.executable, "-c", DRIVE, simulated, tmp_path / "heard.npz"]
        subprocess.run(["ip", "netns", "exec", hosts[0], *drive], env=variables | driver, check=True, timeout=150)
        assert b"packets 0 " not in ip(f"netns exec {hosts[1]} nft list ruleset").stdout
    heard, offline = np.load(tmp_path / "heard.npz"), read_tum(simulated_run / "trajectory.txt")
    assert heard["lost"] == 0
    assert len(heard["stamps"]) > 60
    expected = offline.positions[abs(offline.stamps_ns - heard["stamps"][-1]).argmin()]
    assert_allclose(heard["positions"][-1], expected, atol=0.05)
