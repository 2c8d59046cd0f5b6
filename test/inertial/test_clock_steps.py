"""Clocks that jump, stamps that stray, and cameras that run free."""

from dataclasses import replace

import numpy as np
import pytest

from vio_node import Odometer, load_calibration
from vio_node.diagnosis.clocks import ClockChecks
from vio_node.evaluation.monte_carlo import compare
from vio_node.inertial.buffer import ImuBuffer
from vio_node.inertial.clocks import StepWatch
from vio_node.inertial.samples import ImuSamples
from vio_node.io.matching import StereoPairs
from vio_node.io.opening import open_recording
from vio_node.io.recording import interleave
from vio_node.io.text.columns import untitled
from vio_node.io.text.tables import read_numbers
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig(halved=True)
HOUR = 3600 * 10**9
TICKS = START_NS + 5_000_000 * np.arange(600)


def stepped(stamps_ns, size_ns, at_ns=START_NS + 1_502_000_000):
    return stamps_ns + size_ns * (stamps_ns > at_ns)


@pytest.mark.parametrize("size_ns", [HOUR, 2 * 10**9, -302_100_000, -HOUR])
def test_a_step_is_named_with_its_size(size_ns):
    checks = ClockChecks(0.0)
    for batch in np.split(stepped(TICKS, size_ns), 60):
        checks.add_imu(batch)
        checks.add_frame(int(batch[-1]))
    (finding,) = checks.findings()
    assert finding.code == "clock-step"
    assert (
        f"{'forward' if size_ns > 0 else 'back'} by {abs(size_ns) / 1e9:.2f} s at 1700000001.50 s" in finding.evidence
    )


def test_neither_a_stray_stamp_nor_a_late_one_is_a_step():
    stamps_ns = TICKS[np.r_[:100, 101:104, 100, 104:600]]
    stamps_ns[[200, 300]] += (HOUR, -HOUR)
    watch = StepWatch()
    watch.add(stamps_ns)
    assert not watch.steps


@pytest.mark.parametrize("size_ns", [-302_100_000, -81_000_000])
def test_two_stretches_of_time_are_not_sorted_into_each_other(size_ns, tmp_path):
    stamps_ns = stepped(TICKS, size_ns)
    (tmp_path / "log.csv").write_text("".join(f"{stamp},{row}\n" for row, stamp in enumerate(stamps_ns)))
    notes = []
    rows = read_numbers(tmp_path / "log.csv", untitled(1), notes=notes)[1][:, 0]
    buffer = ImuBuffer(Settings().imu, 0.0)
    for row, stamp_ns in enumerate(stamps_ns):
        buffer.add(ImuSamples(np.array([stamp_ns]), np.full((1, 6), row)))
    for order in (rows, buffer.history.samples.readings[:, 0]):
        assert (np.diff(order) > 0).all() and len(order) > 530
    assert f"set back by {-size_ns / 1e9:.2f} s" in notes[0]


@pytest.mark.parametrize("fault", ["a stray sample", "a stray image", "an hour back"])
def test_the_api_goes_on(fault, simulated):
    odometer = Odometer(load_calibration(simulated), {"preset": "fast"})
    recording = open_recording(simulated, Settings().topics)

    def stamp(stamp_ns, stream):
        if fault == "an hour back":
            return int(stepped(np.int64(stamp_ns), -HOUR))
        return stamp_ns + HOUR * (stream in fault and stamp_ns == START_NS + 10**9)

    poses = []
    for event in recording.events():
        if isinstance(event, Frame):
            odometer.add_images(stamp(event.stamp_ns, "image"), event.left, event.right)
        else:
            for stamp_ns, reading in event.rows():
                odometer.add_imu(stamp(stamp_ns, "sample"), reading[:3], reading[3:])
        poses += odometer.poll()
    poses += odometer.finish()
    truth = recording.ground_truth()
    assert len(poses) >= 75 and poses[-1].status == "tracking"
    assert np.linalg.norm(poses[-1].position) == pytest.approx(
        np.linalg.norm(truth.positions[830] - truth.positions[40]), abs=0.2
    )


def test_cameras_that_drift_through_a_whole_frame_keep_pairing():
    lefts = [50_000_000 * k for k in range(1200)]
    events = sorted([*((stamp, 0) for stamp in lefts), *((round(1.001 * stamp) + 12_000_000, 1) for stamp in lefts)])
    matcher = StereoPairs(10)
    pairs = [pair for stamp, side in events if (pair := matcher.add(side, stamp, stamp))]
    assert len(pairs) > 1190
    assert max(abs(right - left) for left, right in pairs) <= 26_000_000


@pytest.mark.slow
@pytest.mark.parametrize("lag_ms", [12, -20])
def test_the_right_image_has_its_own_time(lag_ms):
    simulation = Simulation(RIG, Scenario(duration_s=4.0))
    frames = [event for event in simulation.events() if isinstance(event, Frame)]
    late = Simulation(RIG, Scenario(duration_s=4.0))
    late.frame_times = late.frame_times + lag_ms / 1e3
    rights = [event.right for event in late.events() if isinstance(event, Frame)]

    def ate_m(lag_ns):
        pairs = [replace(frame, right=right, right_lag_ns=lag_ns) for frame, right in zip(frames, rights, strict=True)]
        return compare(Pipeline(RIG, Settings()).run(interleave(simulation.imu, pairs)), simulation.truth).ate_m()

    assert ate_m(lag_ms * 10**6) < min(0.02, ate_m(0) / 3)
