import os
import random
from importlib.util import find_spec

from vio_node.process import tune_process

tune_process()

import pytest
from helpers import shared, vio, write_depth
from hypothesis import HealthCheck, settings

from vio_node.ros.graph import dds_environment
from vio_node.simulation.sensors import make_rig

settings.register_profile(
    "seeded", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Whatever the shell has set, the tests' DDS traffic stays on this machine, in a domain of its own.
for name in (
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
):
    os.environ.pop(name, None)
os.environ.update(dds_environment(local=True), ROS_DOMAIN_ID=str(random.SystemRandom().randint(10, 100)))
# Humble checks the type of every message field; later distributions only on request.
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("ros") and not find_spec("rclpy"):
        pytest.skip("needs ROS 2; scripts/test sets it up")
    if item.get_closest_marker("long") and not os.environ.get("VIO_LONG"):
        pytest.skip("set VIO_LONG")


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "flight"
    vio("simulate", "--out", path, "--duration", 4)
    return path


@pytest.fixture(scope="session")
def simulated_run(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("simulated_run")
    vio("run", simulated, "--out", out)
    return out


@pytest.fixture(scope="session")
def simulated_map(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("simulated_map")
    vio("run", simulated, "--out", out, "--save-map", out / "room.viomap")
    return out


@pytest.fixture(scope="session")
def with_depth(tmp_path_factory):
    """A rectified pair whose left camera has depth too."""
    path = tmp_path_factory.mktemp("with_depth") / "flight"
    vio("simulate", "--out", path, "--duration", 3, "--lens", "rectified")
    write_depth(path, make_rig("rectified"))
    return path


@pytest.fixture(scope="session")
def mh01_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("mh01_run")
    vio("run", shared("data/euroc_mh01"), "--out", out)
    return out
