"""The forms in which sensors really deliver give the clean run's result."""

from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vio_node.estimators.interface import Status
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry.cameras import Camera
from vio_node.inertial.intake import SplitImu, batches
from vio_node.inertial.samples import ImuSamples
from vio_node.io import images
from vio_node.io.recording import interleave
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig()
SIMULATION = Simulation(RIG, Scenario(duration_s=3.0))


@pytest.fixture(scope="module")
def frames():
    return [event for event in SIMULATION.events() if isinstance(event, Frame)]


def run(events, rig=RIG, masks=(None, None)):
    return list(Pipeline(rig, Settings(), masks).run(events))


def positions(estimates):
    return np.array([estimate.navigation.T_world_imu.t for estimate in estimates])


@pytest.fixture(scope="module")
def clean(frames):
    return run(interleave(SIMULATION.imu, frames))


def assert_as_good(estimates, clean, truth=SIMULATION.truth):
    # The floor keeps a ratio of two sub-millimetre figures from deciding.
    assert len(estimates) >= len(clean) - 1
    assert compare(estimates, truth).ate_m() < max(1.5 * compare(clean, SIMULATION.truth).ate_m(), 0.0015)


def layers(*channels):
    return lambda grey: np.dstack([np.full_like(grey, value) if value else grey for value in channels])


ENCODINGS = {
    "mono8": layers(0),
    "mono16": lambda grey: grey.astype("<u2") * 257,
    "16UC1": lambda grey: grey.astype("<u2") << 2,
    "rgb8": layers(0, 0, 0),
    "bgr8": layers(0, 0, 0),
    "bgra8": layers(0, 0, 0, 255),
    "yuv422": layers(128, 0),
    "yuv422_yuy2": layers(0, 128),
}


def message(encoding, pixels, padding=0):
    rows = np.pad(pixels.reshape(len(pixels), -1).view(np.uint8), ((0, 0), (0, padding)))
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": rows.shape[1]}
    return SimpleNamespace(encoding=encoding, is_bigendian=0, data=rows.tobytes(), **size)


@pytest.mark.parametrize("padding", [0, 7])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_give_the_same_grey_image(encoding, padding, frames):
    grey = frames[0].left
    assert np.array_equal(images.from_message(message(encoding, ENCODINGS[encoding](grey), padding), "topic"), grey)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer_patterns_are_read_the_right_way_round(pattern):
    mosaic = np.tile(np.array([200 * (colour == "r") for colour in pattern], np.uint8).reshape(2, 2), (8, 8))
    assert images.from_message(message(f"bayer_{pattern}8", mosaic), "topic")[8, 8] == 60


def test_bayer_and_jpeg_images_track_as_well(frames, clean):
    def bayer(grey):
        return images.from_message(message("bayer_rggb8", grey), "topic")

    def jpeg(grey):
        return images.from_message(
            SimpleNamespace(format="jpeg", data=cv2.imencode(".jpg", grey)[1].tobytes()), "topic"
        )

    for convert in (bayer, jpeg):
        assert_as_good(
            run(interleave(SIMULATION.imu, [Frame(f.stamp_ns, convert(f.left), convert(f.right)) for f in frames])),
            clean,
        )


def test_1920x1200_is_scaled_down(frames, clean):
    x, y, small = 1920 / 752, 1200 / 480, RIG.left
    large = Camera(
        1920,
        1200,
        x * small.fx,
        y * small.fy,
        x * (small.cx + 0.5) - 0.5,
        y * (small.cy + 0.5) - 0.5,
        "radtan",
        small.coefficients,
    )
    enlarged = (Frame(f.stamp_ns, *(cv2.resize(image, (1920, 1200)) for image in (f.left, f.right))) for f in frames)
    assert_as_good(run(interleave(SIMULATION.imu, enlarged), replace(RIG, left=large, right=large)), clean)


def test_a_mask_keeps_features_off_the_robots_own_body(frames):
    usable = np.ones((480, 752), bool)
    usable[330:] = False
    bodied = [
        Frame(f.stamp_ns, np.where(usable, f.left, frames[0].left), np.where(usable, f.right, frames[0].right))
        for f in frames
    ]
    pipeline, estimates = Pipeline(RIG, Settings(), (usable, usable)), []
    for estimate in pipeline.run(interleave(SIMULATION.imu, bodied)):
        estimates.append(estimate)
        assert pipeline.tracker.tracks.pixels[:, 1].max() < 323
    assert compare(estimates, SIMULATION.truth).ate_m() < 0.005


@pytest.mark.parametrize(("camera_hz", "imu_hz"), [(20, 50), (20, 1000), (90, 200)])
@pytest.mark.slow
def test_sensor_rates(camera_hz, imu_hz):
    def ate(camera_hz, imu_hz):
        simulations = (Simulation(RIG, Scenario("flight", 3.0, seed, camera_hz, imu_hz)) for seed in range(3))
        return np.mean(
            [compare(estimate_from_features(one, RIG, Settings()), one.truth).ate_m() for one in simulations]
        )

    assert ate(camera_hz, imu_hz) < 1.5 * ate(20, 200)


def arriving(frames, rows, burst=1, late_ns=0):
    """IMU rows in the given order, in bursts, each after the frames that were taken before it came."""
    frames = list(frames)
    for start in range(0, len(rows), burst):
        while frames and frames[0].stamp_ns <= rows[start : start + burst][-1][0] + late_ns:
            yield frames.pop(0)
        yield from batches(rows[start : start + burst], ImuSamples)


ROWS = list(zip(SIMULATION.imu.stamps_ns.tolist(), SIMULATION.imu.readings, strict=True))


def test_bursts_delay_duplicates_and_a_stray_stamp_change_nothing(frames, clean):
    rows = [row for row in ROWS for _ in range(2)]
    rows[300:300] = [(ROWS[0][0] + 10**15, ROWS[0][1])]
    rows[700:700] = [(0, ROWS[0][1])]
    assert_allclose(positions(run(arriving(frames, rows, burst=10, late_ns=200_000_000))), positions(clean), atol=1e-9)


def test_samples_out_of_order(frames, clean):
    order = np.argsort(np.arange(len(ROWS)) + np.random.default_rng(0).uniform(0, 2.5, len(ROWS)))
    assert_as_good(run(arriving(frames, [ROWS[index] for index in order])), clean)


def test_gyro_and_accelerometer_apart(frames, clean):
    split, rows = SplitImu(), []
    for index, (stamp, reading) in enumerate(ROWS):
        rows += split.add(True, stamp, reading * [1, 1, 1, 0, 0, 0])
        rows += split.add(False, stamp, reading * [0, 0, 0, 1, 1, 1]) if index % 2 else []
    assert_as_good(run(arriving(frames, rows)), clean)


def test_time_that_jumps_back_starts_afresh(frames, clean):
    twice = run([*interleave(SIMULATION.imu, frames), *interleave(SIMULATION.imu, frames)])
    assert_allclose(positions(twice), np.vstack([positions(clean)] * 2), atol=1e-6)


@pytest.mark.parametrize("fault", ["spike", "outage"])
def test_a_diverged_filter_starts_again_from_the_last_good_pose(fault):
    simulation = Simulation(RIG, Scenario(duration_s=8.0))
    imu = ImuSamples(simulation.imu.stamps_ns, simulation.imu.readings.copy())
    imu.readings[840:850] += [20, -15, 5, 300, 200, -400]
    simulation.imu = imu if fault == "spike" else imu[np.r_[:835, 990 : len(imu)]]
    estimates = list(estimate_from_features(simulation, RIG, Settings()))
    statuses, comparison = [estimate.status for estimate in estimates], compare(estimates, simulation.truth)
    assert 80 <= statuses.index(Status.LOST) < 100
    assert set(statuses[105:]) == {Status.TRACKING}
    assert np.isfinite(comparison.estimate.covariances).all()
    assert (abs(comparison.errors()[110, :3]) < 3 * np.sqrt(comparison.estimate.covariances[110].diagonal()[:3])).all()
    assert abs(comparison.relative_errors()[115:, :3]).max() < 0.03
