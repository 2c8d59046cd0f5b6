"""Stamps as hosts really make them: on arrival, in bursts, with jitter, and on a clock that drifts."""

from dataclasses import replace

import numpy as np
import pytest
from field import estimates_of, restarts_of, still_features
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from vio_node.estimators.vision.exposure_clock import ExposureClock
from vio_node.evaluation.monte_carlo import compare
from vio_node.inertial.buffer import ImuBuffer
from vio_node.inertial.bursts import BurstSpreader
from vio_node.inertial.samples import ImuSamples
from vio_node.inertial.time_shift import time_shift
from vio_node.io.text.stamps import unit_of
from vio_node.settings import ImuSettings
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
EVEN_NS = START_NS + 5_000_000 * np.arange(240)


def in_bursts(stamps_ns, size, apart_ns=100_000):
    index = np.arange(len(stamps_ns))
    last = np.minimum(index // size * size + size - 1, len(index) - 1)
    return stamps_ns[last] - apart_ns * (last - index)


def spread(stamps_ns, cuts=()):
    samples, spreader = ImuSamples(stamps_ns, np.outer(np.arange(len(stamps_ns)), np.ones(6))), BurstSpreader()
    parts = [spreader.add(samples[rows]) for rows in np.split(np.arange(len(samples)), sorted(cuts))]
    return ImuSamples.joined([*parts, spreader.flush()])


@pytest.mark.parametrize(("size", "apart_ns"), [(2, 100_000), (4, 100_000), (10, 1_000), (20, 300_000)])
@pytest.mark.parametrize(("start_ns", "unit_ns", "named_ns"), [(START_NS, 1, 1), (0, 1000, 1000), (0, 1, None)])
def test_a_log_with_bursts_keeps_its_unit(size, apart_ns, start_ns, unit_ns, named_ns):
    stamps = (in_bursts(EVEN_NS, size, apart_ns) - START_NS + start_ns) / unit_ns
    assert unit_of(stamps, named_ns, 1) == unit_ns


@pytest.mark.parametrize(("size", "apart_ns"), [(1, 0), (2, 100_000), (3, 20_000), (8, 100_000)])
def test_samples_in_bursts_get_their_times_back(size, apart_ns):
    found = spread(in_bursts(EVEN_NS, size, apart_ns))
    assert found.readings[:, 0].tolist() == list(range(len(EVEN_NS)))
    assert abs(found.stamps_ns - EVEN_NS)[4 * size : -size].max() < 1000


@given(st.integers(1, 6), st.sets(st.integers(1, 239), max_size=30))
def test_the_times_do_not_depend_on_how_the_samples_arrive(size, cuts):
    stamps_ns = in_bursts(EVEN_NS, size)
    assert spread(stamps_ns, cuts).stamps_ns.tolist() == spread(stamps_ns).stamps_ns.tolist()


def test_lost_bursts_still_leave_a_gap():
    assert np.diff(spread(np.delete(in_bursts(EVEN_NS, 4), np.s_[120:160])).stamps_ns).max() > 150_000_000


def test_the_buffer_sends_even_samples():
    buffer = ImuBuffer(ImuSettings(), 0.0)
    samples = ImuSamples(in_bursts(EVEN_NS, 4), np.zeros((len(EVEN_NS), 6)))
    buffer.add(samples)
    (window,) = buffer.announce(int(EVEN_NS[200]))
    assert np.ptp(np.diff(window.samples.stamps_ns[20:])) < 1000


def exposures_ns(stamps_ns):
    clock = ExposureClock()
    return np.array([clock.add(stamp_ns).stamp_ns for stamp_ns in stamps_ns.tolist()])


@pytest.mark.parametrize("lost", [0.0, 0.2])
def test_the_cameras_beat_is_found_under_jitter(lost):
    rng = np.random.default_rng(0)
    true_ns = (START_NS + 66_666_667 * np.arange(300))[rng.random(300) >= lost]
    assert exposures_ns(true_ns).tolist() == true_ns.tolist()
    errors_ns = exposures_ns(true_ns + rng.gamma(2.0, 3e6, len(true_ns)).astype(np.int64)) - true_ns
    assert np.diff(errors_ns[60:]).std() < 300_000


@pytest.mark.parametrize("seed", range(20))
def test_images_that_are_lost_at_the_start_move_no_exact_stamp(seed):
    true_ns = (START_NS + 50_000_000 * np.arange(60))[np.random.default_rng(seed).random(60) >= 0.3]
    assert abs(exposures_ns(true_ns) - true_ns).max() < 2_000_000


def test_a_camera_that_changes_its_rate_is_followed():
    true_ns = START_NS + np.cumsum(np.repeat([33_333_333, 47_000_000], 200))
    assert abs(exposures_ns(true_ns) - true_ns)[230:].max() < 1_000_000


def test_jitter_does_no_harm():
    simulation, rng = Simulation(RIG, Scenario(duration_s=10.0, camera_hz=15.0)), np.random.default_rng(0)
    frames = [replace(each, stamp_ns=each.stamp_ns + int(rng.gamma(2.0, 3e6))) for each in still_features(simulation)]
    estimates = estimates_of(frames, simulation)
    assert [estimate.frame_ns for estimate in estimates] == [each.stamp_ns for each in frames]
    assert not restarts_of(estimates)
    assert np.mean([estimate.missed_motion_m > 0 or estimate.knock_rad > 0 for estimate in estimates]) < 0.05
    assert compare(estimates, simulation.truth).ate_m() < 0.015


def test_a_clock_that_drifts_is_followed():
    simulation = Simulation(RIG, Scenario(duration_s=20.0, camera_hz=10.0))
    frames = [
        replace(each, stamp_ns=each.stamp_ns + round(3e-4 * (each.stamp_ns - START_NS)))
        for each in still_features(simulation)
    ]
    assert estimates_of(frames, simulation)[-1].calibration.time_offset_s == pytest.approx(-0.006, abs=0.0005)


@pytest.mark.parametrize(("hz", "share"), [(0.5, 1.0), (40.0, 0.0)])
def test_a_vibration_says_nothing_about_an_offset_that_is_unknown(hz, share):
    times_s = np.arange(500) / 1000
    imu = ImuSamples(np.arange(500) * 10**6, np.outer(np.cos(2 * np.pi * hz * (times_s - 0.2)), np.ones(6)))
    unknown, known = (time_shift(imu, 200_000_000, 262_000_000, sigma_s) for sigma_s in (0.015, 0.0))
    assert_allclose(unknown.first, share, atol=0.1)
    assert_allclose(known.first, 1.0, atol=0.15)
    assert not known.covariance.any()
    assert (unknown.covariance[0, 0] > 1e-6) == (share == 0.0)
