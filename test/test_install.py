"""The installed package works with its source gone."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, poses, summary
from numpy.testing import assert_allclose

pytestmark = pytest.mark.install
SOURCES = "vio_node config launch msg srv scripts package.xml CMakeLists.txt setup.py pyproject.toml LICENSE"
HAS_KERNEL = (
    "import vio_node.tracking.patches.alignment as p, vio_node.resources as r; "
    "assert p.COMPILED and r.config_file('vio.rviz').exists() and r.Path(r.__file__).with_name('py.typed').exists(); "
    "import vio_node.geometry.cameras as c, vio_node.inertial.integration as i; "
    "assert c.LENS_KERNEL and i.INCREMENT_KERNEL; "
    "from vio_node import Odometer, load_calibration"
)


def run(*command, cwd, **variables):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env={**os.environ, **variables}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    for name in SOURCES.split():
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / "source" / name)
    return tmp_path / "source"


@pytest.mark.parametrize("route", [pytest.param("wheel", marks=pytest.mark.long), "git"])
def test_pip(route, source, simulated, simulated_run, tmp_path):
    clean = {"cwd": tmp_path, "PYTHONPATH": ""}
    if route == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, **clean)
        (target,) = tmp_path.glob("vio_node*.whl")
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            run("git", *command.split(), cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "venv", **clean)
    # The dependencies are borrowed from this environment, and pip checks that they suffice.
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    run("venv/bin/pip", "install", target, **clean)
    shutil.rmtree(source)
    run("venv/bin/python", "-c", HAS_KERNEL, **clean)
    run("venv/bin/vio", "run", simulated, "--out", "out", **clean)
    assert summary(tmp_path / "out")["errors"]["ate_m"] == pytest.approx(
        summary(simulated_run)["errors"]["ate_m"], abs=1e-3
    )

    examples = [
        shutil.copy(ROOT / f"examples/{name}.py", tmp_path) for name in ("simulator", "mapping", "euroc_folder")
    ]
    assert "51 poses, tracking" in run("venv/bin/python", examples[0], **clean)
    assert "localised at" in run("venv/bin/python", examples[1], simulated, "site.viomap", **clean)
    printed = run("venv/bin/python", examples[2], simulated, **clean)
    assert_allclose(np.loadtxt(printed.splitlines()), poses(tmp_path / "out"), rtol=0, atol=1e-6)
    if route == "git":
        run(sys.executable, "-m", "mypy", "--strict", "--python-executable", "venv/bin/python", *examples, **clean)


@pytest.mark.ros
def test_colcon(source, simulated, simulated_run, tmp_path):
    import tf2_msgs

    generator = ["-GNinja"] * bool(shutil.which("ninja"))
    options = ["--cmake-args", f"-DPython3_EXECUTABLE={sys.executable}", *generator]
    run("colcon", "build", "--paths", source, *options, cwd=tmp_path, CMAKE_PREFIX_PATH=os.environ["AMENT_PREFIX_PATH"])
    shutil.rmtree(source)
    shutil.rmtree(tmp_path / "build")
    prefix = tmp_path / "install/vio_node"
    assert (prefix / "share/vio_node/launch/vio.launch.py").exists()
    script = f"""set -e; . install/local_setup.sh
    python -c "{HAS_KERNEL}; import vio_node.msg as m; assert all(x.__file__.startswith('{prefix}') for x in (p, m))"
    {prefix}/lib/vio_node/vio replay {simulated} --out out --rate 0.5"""
    paths = str(Path(tf2_msgs.__file__).parents[1])
    if os.environ.get("ROS_DISTRO"):
        paths = os.pathsep.join(path for path in os.environ["PYTHONPATH"].split(os.pathsep) if path != str(ROOT))
    run("sh", "-c", script, cwd=tmp_path, PYTHONPATH=paths)
    assert_allclose(poses(tmp_path / "out"), poses(simulated_run), rtol=0, atol=1e-5)
