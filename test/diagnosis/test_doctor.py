"""Each fault is put into the real MH_01 recording, and must be named, with nothing else."""

import re
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from helpers import ROOT, shared, summary, vio

from vio_node.diagnosis import agreement
from vio_node.diagnosis.clocks import check_sim_time
from vio_node.diagnosis.doctor import Doctor
from vio_node.diagnosis.images import ImageChecks
from vio_node.diagnosis.probe import CameraMotion
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.recording import interleave
from vio_node.settings import Settings
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

FRAMES = 170
CYCLE = Pose(np.eye(3)[[1, 2, 0]], np.zeros(3))
DOTS = np.zeros((480, 752), np.float32)
DOTS[tuple(np.random.default_rng(0).integers(0, (480, 752), (1500, 2)).T)] = 600
DOTS = cv2.GaussianBlur(DOTS, (0, 0), 1.1).astype(np.uint8)


@pytest.fixture(scope="module")
def mh01():
    recording = FolderRecording(shared("data/euroc_mh01"))
    events = list(recording.events())
    batches = [event for event in events if isinstance(event, ImuSamples)]
    imu = ImuSamples(np.concatenate([b.stamps_ns for b in batches]), np.vstack([b.readings for b in batches]))
    return load_rig([shared("data/euroc_mh01")]), imu, [event for event in events if isinstance(event, Frame)][:FRAMES]


def rig(change):
    return lambda rig, imu, frames: (replace(rig, **change(rig)), imu, frames)


def poses(change):
    return rig(lambda rig: {"T_imu_left": change(rig.T_imu_left), "T_imu_right": change(rig.T_imu_right)})


def noise(factor):
    return rig(lambda rig: {"imu_noise": ImuNoise(*(factor * value for value in vars(rig.imu_noise).values()))})


def readings(change):
    return lambda rig, imu, frames: (rig, ImuSamples(imu.stamps_ns, change(imu.readings.copy())), frames)


def images(change):
    return lambda rig, imu, frames: (rig, imu, [Frame(f.stamp_ns, *change(k, f, frames)) for k, f in enumerate(frames)])


def stamps(shift_s):
    return lambda rig, imu, frames: (rig, imu, [replace(f, stamp_ns=f.stamp_ns + round(shift_s * 1e9)) for f in frames])


def without_gravity(values):
    values[:, 3:] -= cv2.blur(values[:, 3:].copy(), (1, 200))
    return values


TILT = Pose(rotations.exp(np.radians([0.8, 0, 0])), np.zeros(3))
SHAKE = np.random.default_rng(0).normal(0, [0.01] * 3 + [5.0] * 3, (4000, 6))
FAULTS = {
    "inverted": (poses(Pose.inverse), "extrinsics-inverted", "inverse of the given"),
    "axes swapped": (poses(CYCLE.__matmul__), "extrinsics-rotation", "not the given one's inverse"),
    "axis mirrored": (readings(lambda r: r[:, [1, 0, 2, 4, 3, 5]]), "gyro-mirrored", "mirrored"),
    "left and right": (images(lambda k, f, _: (f.right, f.left)), "left-right-swapped", "swapped"),
    "millimetres": (poses(lambda T: Pose(T.R, 1e3 * T.t)), "baseline-units", "millimetres.*0.1101"),
    "double baseline": (poses(lambda T: Pose(T.R, 2 * T.t)), "baseline-units", r"near 0.1[01]\d m"),
    "resolution": (
        images(lambda k, f, _: (f.left[::2, ::2], f.right[::2, ::2])),
        "calibration-resolution",
        "376x240.*229.33",
    ),
    "stereo": (rig(lambda rig: {"T_imu_right": rig.T_imu_right @ TILT}), "stereo-calibration", r"by \[-0.[78]"),
    "degrees": (readings(lambda r: r * np.repeat([57.2958, 1], 3)), "gyro-in-degrees", "degrees"),
    "g": (readings(lambda r: r / np.repeat([1, 9.81], 3)), "accel-in-g", "in g"),
    "negated": (readings(lambda r: r * np.repeat([1, -1], 3)), "gravity-negated", "negated"),
    "removed": (readings(without_gravity), "gravity-removed", "removed"),
    "dead axis": (readings(lambda r: r * [1, 1, 1, 1, 0, 1]), "imu-dead-axis", "accelerometer y"),
    "late": (stamps(0.5), "time-offset", "-(499|500|501) ms"),
    "early": (stamps(-0.08), "time-offset", " (79|80|81) ms"),
    "clocks": (stamps(3600), "different-clocks", r"3600\d\d\d ms behind"),
    "no noise": (noise(0), "noise-zero", "measures"),
    "tiny noise": (noise(0.01), "noise-too-small", "measures"),
    "discrete noise": (noise(200**0.5), "noise-discrete", "gives 0.00017 and 0.002"),
    "gaps": (lambda rig, imu, frames: (rig, imu[np.r_[:600, 640:3400]], frames), "imu-gaps", "205 ms, at 3.0 s"),
    "clipping": (readings(lambda r: np.minimum(r, 10)), "imu-clipping", "accelerometer x axis is clipping at 10"),
    "vibration": (readings(lambda r: r + SHAKE[: len(r)]), "imu-vibration", "reaches [89]"),
    "frozen": (
        images(lambda k, f, all: (f.left, all[min(k, 140)].right)),
        "images-frozen",
        "29 right images at 7.[01] to",
    ),
    "dark": (
        images(lambda k, f, _: (f.left // (1 + 50 * (k >= 140)), f.right)),
        "images-dark",
        "30 left images at 7.0 to",
    ),
    "dots": (
        images(lambda k, f, _: (cv2.add(f.left, DOTS), cv2.add(f.right, np.roll(DOTS, -12, 1)))),
        "infrared-dots",
        "dots",
    ),
}


def faults_of(rig, imu, frames):
    doctor = Doctor(rig, Settings())
    for event in interleave(imu, frames):
        doctor.add(event)
    return {finding.code: " ".join(str(finding).split()) for finding in doctor.findings() if finding.fault}


@pytest.mark.parametrize("name", FAULTS)
def test_the_fault_is_named(name, mh01):
    inject, code, wording = FAULTS[name]
    found = faults_of(*inject(*mh01))
    # Dots that move with the camera really do make vision disagree with the IMU.
    assert code in found if name == "dots" else list(found) == [code], found
    assert re.search(wording, found[code]), found[code]
    assert f"`{code}`" in (ROOT / "docs/findings.md").read_text()


def test_the_right_rotation_is_given(mh01):
    text = faults_of(*FAULTS["axes swapped"][0](*mh01))["extrinsics-rotation"]
    R_cam_imu = np.array(re.findall(r"-?\d\.\d+", text), float).reshape(3, 3)
    assert rotations.angle_deg(rotations.nearest(R_cam_imu) @ mh01[0].T_imu_left.R) < 2


@pytest.mark.parametrize(
    ("name", "verdict"), [("euroc_mh01", "No fault found."), ("euroc_v101_rest", "The check is incomplete: see motion")]
)
def test_healthy_recordings_give_no_fault_and_a_check_that_could_not_run_is_told(name, verdict):
    assert vio("doctor", shared(f"data/{name}")).stdout.splitlines()[-1].startswith(verdict)


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        (lambda image, rng: rng.integers(126, 131, image.shape), ["images-blank"]),
        (lambda image, rng: rng.integers(0, 256, image.shape), ["images-blank"]),
        (lambda image, rng: np.full(image.shape, 255), ["images-blank"]),
        (lambda image, rng: rng.normal(100 + image / 12, 2), []),
    ],
    ids=["chroma", "noise", "white", "a faint picture"],
)
def test_images_that_hold_no_picture(change, codes, mh01):
    checks, rng = ImageChecks(100), np.random.default_rng(0)
    for frame in mh01[2][:16]:
        checks.add(Frame(frame.stamp_ns, frame.left, change(frame.right, rng).astype(np.uint8)))
    assert [finding.code for finding in checks.findings()] == codes


@pytest.mark.parametrize(
    ("sim_time", "clock", "behind_s", "fault"),
    [
        (True, False, 0, True),
        (False, True, 1e6, True),
        (True, True, 1e6, True),
        (True, True, 0.1, False),
        (False, False, 1e6, False),
    ],
)
def test_use_sim_time(sim_time, clock, behind_s, fault):
    assert any(finding.fault for finding in check_sim_time(sim_time, clock, round(behind_s * 1e9), 0)) == fault


@pytest.mark.parametrize("name", ["bags/imu_static", "bags/aruco_images.bag", "euroc_mh05_mono"])
def test_checks_that_cannot_run_are_notes(name):
    assert "note [cameras-unchecked]" in vio("doctor", shared(f"data/{name}")).stdout


@pytest.mark.slow
def test_doctor_exits_1_and_a_run_reports_the_same(simulated, tmp_path):
    (tmp_path / "rig.yaml").write_text(kalibr.dumps(replace(load_rig([simulated]), imu_noise=ImuNoise(0, 0, 0, 0))))
    options = (simulated, "--calibration", tmp_path / "rig.yaml")
    line = vio("doctor", *options, status=1).stdout.splitlines()[0]
    assert line.startswith("FAULT [noise-zero]")
    assert line in vio("run", *options, "--out", tmp_path).stdout
    assert summary(tmp_path)["findings"][0]["code"] == "noise-zero"
    assert "A noise value is zero" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("disparity_px", "codes"), [(10.0, ["baseline-units"]), (1.0, [])])
def test_a_far_scene_says_little_about_the_baseline(disparity_px, codes):
    simulation = Simulation(make_rig(), Scenario(duration_s=10.0))
    steps = []
    for old, new in pairwise(simulation.views()):
        motion = (old.T_world_imu @ simulation.rig.T_imu_left).inverse() @ new.T_world_imu @ simulation.rig.T_imu_left
        steps.append(CameraMotion(old.stamp_ns, new.stamp_ns, Pose(motion.R, 1.6 * motion.t), disparity_px))
    assert [finding.code for finding in agreement.check(steps, simulation.imu, simulation.rig)] == codes
