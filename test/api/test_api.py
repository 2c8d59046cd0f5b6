import pickle
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, poses, shared
from numpy.testing import assert_allclose

import vio_node
from vio_node import Calibration, Camera, InputError, Odometer, load_calibration
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose, level_move
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig(halved=True)
SIMULATION = Simulation(RIG, Scenario(duration_s=2.5, camera_hz=10.0))
SAMPLES = list(SIMULATION.imu.rows())
STILL = [0.0, 0.0, 0.0], [0.0, 0.0, 9.81]


@pytest.fixture(scope="module")
def frames():
    return [event for event in SIMULATION.events() if isinstance(event, Frame)]


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    file = tmp_path_factory.mktemp("api") / "rig.yaml"
    file.write_text(kalibr.dumps(RIG))
    return load_calibration([file])


def feed(odometer, frames, samples=SAMPLES, image_delay_ns=0, convert=lambda image: image):
    items = [(stamp, 0, reading) for stamp, reading in samples]
    items += [(frame.stamp_ns + image_delay_ns, 1, frame) for frame in frames]
    found = []
    for stamp, _, item in sorted(items, key=lambda item: item[:2]):
        if isinstance(item, Frame):
            odometer.add_images(item.stamp_ns, convert(item.left), convert(item.right))
        else:
            odometer.add_imu(stamp, item[:3], item[3:])
        found += odometer.poll()
    return found + odometer.finish()


def positions(found):
    return np.array([pose.position for pose in found])


def example(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


def test_the_public_names_are_few_and_documented():
    assert {"Calibration", "InputError", "Odometer", "PoseEstimate", "load_calibration"} <= set(vio_node.__all__)
    assert len(vio_node.__all__) <= 15
    page = (ROOT / "docs/python.md").read_text()
    for name in (*vio_node.__all__, *(name for name in vars(Odometer) if not name.startswith("_"))):
        assert re.search(rf"`{name}\b", page)


def test_importing_the_package_does_not_load_numpy():
    subprocess.run(
        [sys.executable, "-c", "import sys, vio_node; assert 'numpy' not in sys.modules"], check=True, cwd=ROOT
    )


@pytest.mark.parametrize("delay_s", [0.0, 0.07, -0.07, 100.0, -100.0])
def test_the_poses_are_the_pipelines_however_the_streams_interleave(calibration, frames, delay_s):
    expected = [each.navigation for each in Pipeline(RIG, configure({})).run(SIMULATION.events())]
    found = feed(Odometer(calibration), frames, image_delay_ns=round(delay_s * 1e9))
    assert [pose.stamp_ns for pose in found] == pytest.approx([state.stamp_ns for state in expected], abs=5)
    assert_allclose(positions(found), [state.T_world_imu.t for state in expected], atol=1e-7)
    assert_allclose(found[-1].covariance, expected[-1].pose_covariance, rtol=1e-3, atol=1e-12)
    assert (found[0].status, found[-1].status) == ("starting", "tracking")


def test_finish_gives_the_pose_of_an_image_that_the_imu_only_just_reaches(calibration, frames):
    odometer = Odometer(calibration)
    found = feed(odometer, frames, [sample for sample in SAMPLES if sample[0] <= frames[-1].stamp_ns])
    assert len(found) == len(frames)
    assert odometer.finish() == []
    with pytest.raises(InputError, match="finish"):
        odometer.add_imu(2 * SAMPLES[-1][0], *STILL)


def test_colour_images_and_a_reused_buffer_give_the_same_poses(calibration, frames):
    buffers = [np.empty_like(frames[0].left) for _ in range(2)]

    def into_buffer(image):
        buffers.reverse()
        buffers[0][:] = image
        return buffers[0]

    plain = positions(feed(Odometer(calibration), frames))
    for convert in (into_buffer, lambda image: np.dstack([image] * 3), lambda image: image.astype(np.uint16) << 8):
        assert_allclose(positions(feed(Odometer(calibration), frames, convert=convert)), plain, atol=1e-9)


@pytest.mark.parametrize(("estimator", "samples"), [("vo", []), ("cloning", SAMPLES)])
def test_it_takes_the_settings_of_vio_run(calibration, frames, estimator, samples, tmp_path):
    (tmp_path / "vio.yaml").write_text(f"/**:\n  ros__parameters:\n    estimator: {estimator}\n")
    found = feed(Odometer(calibration, {"preset": "fast"}, params_file=tmp_path / "vio.yaml"), frames, samples)
    settings = configure({"estimator": estimator, "preset": "fast"})
    expected = Pipeline(RIG, settings).run(SIMULATION.events() if samples else frames)
    assert_allclose(positions(found), [each.navigation.T_world_imu.t for each in expected], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda odometer, image: odometer.add_imu(1.5, *STILL), "integer in nanoseconds"),
        (lambda odometer, image: odometer.add_imu(-1, *STILL), "not from 0"),
        (lambda odometer, image: odometer.add_imu(5, [0, np.nan, 0], STILL[1]), "gyro must be three finite"),
        (lambda odometer, image: odometer.add_imu(5, STILL[0], "up"), "accel must be three finite"),
        (lambda odometer, image: odometer.add_images(5, image[::2], image), "left image is 376x120"),
        (lambda odometer, image: odometer.add_images(5, image, image / 255), "right image must be uint8"),
        (lambda odometer, image: odometer.add_images(5, "left.png", image), "left image must be uint8"),
        (lambda odometer, image: odometer.add_images(5, image), "ekf-mono"),
        (lambda odometer, image: odometer.add_images(5, None, None), "no image"),
        (lambda odometer, image: odometer.add_images(1.7e9, image, image), "looks like seconds"),
        (lambda odometer, image: odometer.add_images(5, image, depth=image), "takes no depth"),
        (lambda odometer, image: odometer.add_images(5, image, image, camera=1), "no camera 1"),
        (lambda odometer, image: odometer.add_measurement("wheels", 5, [1, 0, 0]), "not in use"),
        (lambda odometer, image: odometer.add_measurement("sonar", 5, [1]), "knows the sensors wheels"),
        (lambda odometer, image: odometer.add(image), "takes an ImuBatch"),
        (lambda odometer, image: odometer.set_pose(np.ones((4, 4))), "rigid transform"),
        (lambda odometer, image: odometer.set_pose(np.eye(4), -1.0), "sigma"),
        (lambda odometer, image: odometer.save_map("site.viomap"), "map=True"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(calibration, frames, call, cause):
    odometer = Odometer(calibration)
    with pytest.raises(InputError, match=cause):
        call(odometer, frames[0].left)
    assert len(feed(odometer, frames[:3], SAMPLES[:100])) == 3


def test_stamps_must_rise_and_share_a_clock(calibration, frames):
    odometer, image = Odometer(calibration), frames[0].left
    odometer.add_imu(10**12, *STILL)
    with pytest.raises(InputError, match="not after the last"):
        odometer.add_imu(10**12, *STILL)
    with pytest.raises(InputError, match="one clock"):
        odometer.add_images(10**9, image, image)
    with pytest.raises(InputError, match="still wait for IMU samples"):
        for count in range(101):
            odometer.add_images(2 * 10**15 + count * 10**8, image, image)


def test_bad_settings_and_files_are_refused(calibration, tmp_path):
    for settings, cause in (
        ({"presett": "fast"}, "did you mean preset"),
        ({"autopilot.mavlink": "udpout:127.0.0.1:14540"}, "autopilot.mavlink has no effect"),
        ({"output.flat": True}, "only the ROS nodes"),
        (7, "map"),
    ):
        with pytest.raises(InputError, match=cause):
            Odometer(calibration, settings)
    with pytest.raises(InputError, match="load_calibration"):
        Odometer("rig.yaml")
    (tmp_path / "imu.yaml").write_text(kalibr.text_of(kalibr.imu_fields(RIG.imu_noise)))
    for files, cause in ((tmp_path / "none.yaml", "none.yaml"), (tmp_path / "imu.yaml", "left camera"), ([], "path")):
        with pytest.raises(InputError, match=cause):
            load_calibration(files)


def test_the_simulator_example_finds_its_rig():
    numbers = re.fullmatch(r"51 poses, tracking: y = (\S+) ± \S+ m, truly (\S+) m\n", example("simulator.py"))
    assert float(numbers[1]) == pytest.approx(float(numbers[2]), abs=0.01)


@pytest.mark.long
def test_the_folder_example_gives_the_poses_of_vio_run(mh01_run):
    found = np.loadtxt(example("euroc_folder.py", shared("data/euroc_mh01")).splitlines())
    assert_allclose(found, poses(mh01_run), rtol=0, atol=1e-6)


def test_a_rerun_recording_is_there_once_the_data_has_ended(calibration, frames, tmp_path):
    pytest.importorskip("rerun")
    found = feed(Odometer(calibration, rerun=tmp_path / "run.rrd"), frames)
    recorded = (tmp_path / "run.rrd").read_bytes()
    assert len(found) == len(frames)
    assert all(name in recorded for name in (b"world/landmarks", b"images/head0/tracks", b"status"))
    assert [file.name for file in tmp_path.iterdir()] == ["run.rrd"]


@pytest.mark.parametrize(
    ("imu_unit_ns", "image_unit_ns", "name"),
    [
        (10**3, 10**3, "microseconds"),
        (10**6, 10**6, "milliseconds"),
        (1, 10**3, "microseconds"),
        (10**3, 1, "microseconds"),
        (10**9, 10**9, "seconds"),
    ],
)
def test_stamps_in_another_unit_are_named(calibration, frames, imu_unit_ns, image_unit_ns, name):
    odometer = Odometer(calibration)
    with pytest.raises(InputError, match=f"(like|be) {name}"):
        for frame, start in zip(frames, range(40, 140, 20), strict=False):
            for stamp, reading in SAMPLES[start : start + 20]:
                odometer.add_imu(stamp // imu_unit_ns, reading[:3], reading[3:])
            odometer.add_images(frame.stamp_ns // image_unit_ns, frame.left, frame.right)


@pytest.mark.parametrize("setting", [{"output.publish_tf": False}, {"smoothing.keyframes": 5}, {"map.dense": False}])
def test_a_released_setting_without_effect_is_named_and_still_accepted(calibration, frames, setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect"):
        odometer = Odometer(calibration, setting)
    assert len(feed(odometer, frames[:3], SAMPLES[:100])) == 3


def test_velocity_turn_rate_body_and_prediction_match_the_truth(calibration, frames):
    odometer = Odometer(calibration, {"output.imu_in_base": "0.3 0 0.5 0 0 0 1"})
    assert odometer.predict() is None
    for frame in frames[:20]:
        odometer.add_images(frame.stamp_ns, frame.left, frame.right)
    # The last image is at 1.9 s, and the last sample at 2.2 s.
    for stamp, reading in SAMPLES[:481]:
        odometer.add_imu(stamp, reading[:3], reading[3:])
    found = odometer.poll()
    R_first = rotations.from_quaternion(found[0].quaternion)
    T_world_truth = level_move(SIMULATION.truth.pose(40), Pose(R_first, found[0].position))
    for pose, row in ((found[-1], 420), (odometer.predict(), 480)):
        assert pose.stamp_ns == pytest.approx(SAMPLES[row][0], abs=3e6)
        truth = T_world_truth @ SIMULATION.truth.pose(row)
        assert_allclose(pose.position, truth.t, atol=0.03)
        assert_allclose(pose.T_world_body[:3, 3], truth.apply(np.array([-0.3, 0.0, -0.5])), atol=0.04)
        assert_allclose(
            pose.velocity, T_world_truth.R @ SIMULATION.velocities(np.array([row / 200 - 0.2]))[0], atol=0.05
        )
        assert_allclose(pose.turn_rate, SIMULATION.ideal_imu.readings[row, :3], atol=0.02)
    assert odometer.predict().covariance.trace() > found[-1].covariance.trace()
    landmarks = odometer.landmarks()
    assert landmarks.covariances.shape == (len(set(landmarks.ids)), 3, 3)
    assert len(landmarks.positions) > 20


def test_the_pose_can_be_set_and_reset(calibration, frames):
    odometer = Odometer(calibration)
    for stamp, reading in SAMPLES:
        odometer.add_imu(stamp, reading[:3], reading[3:])
    for number, frame in enumerate(frames[:12]):
        if number == 5:
            odometer.set_pose(Pose(np.eye(3), np.array([10.0, 20.0, 3.0])).matrix())
        if number == 10:
            odometer.reset()
        odometer.add_images(frame.stamp_ns, frame.left, frame.right)
    found = odometer.finish()
    assert_allclose(found[5].position, [10, 20, 3], atol=0.15)
    assert_allclose(found[-2].position, 0, atol=1e-6)


def test_the_doctor_names_exchanged_cameras(calibration, frames):
    odometer = Odometer(calibration)
    feed(odometer, [replace(frame, left=frame.right, right=frame.left) for frame in frames])
    assert "left-right-swapped" in [finding.code for finding in odometer.findings() if finding.fault]


def test_a_calibration_goes_through_numbers_and_a_file_unchanged(tmp_path):
    rig = replace(make_rig("fisheye"), time_offset_s=0.01, readout_s=0.02, others=(replace(RIG, readout_s=0.0),))
    (tmp_path / "given.yaml").write_text(kalibr.dumps(rig))
    given = pickle.loads(pickle.dumps(load_calibration(tmp_path / "given.yaml")))
    Calibration.from_numbers(given.cameras, given.imu_noise).save(tmp_path / "again.yaml")
    again = load_rig([tmp_path / "again.yaml"], configure({"topics.pairs": "cam2 cam3"}).topics)
    for ours, theirs in zip(rig.cameras, again.cameras, strict=True):
        for name in ("left", "right", "time_offset_s", "readout_s", "imu_noise"):
            assert getattr(theirs, name) == getattr(ours, name)
        assert_allclose(theirs.T_imu_right.matrix(), ours.T_imu_right.matrix(), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fx": 0.9}, "not calibrated"),
        ({"T_imu_camera": np.eye(3)}, "needs 12 or 16"),
        ({"coefficients": [0.1, 0.2]}, "2 coefficients"),
        ({"distortion": "brown"}, "known are"),
        ({"width": None}, "must hold numbers"),
    ],
)
def test_bad_numbers_are_refused(change, cause):
    with pytest.raises(InputError, match=f"from_numbers: cam0.*{cause}"):
        Calibration.from_numbers([replace(Camera(640, 480, 400, 400, 320, 240, np.eye(4)), **change)])
