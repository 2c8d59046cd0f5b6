import json
from dataclasses import replace

import numpy as np
import pytest
from field import estimates_of

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.prediction import Predictor
from vio_node.estimators.interface import Status
from vio_node.estimators.smoothing.submap import Submaps
from vio_node.estimators.vision.gate import adapted_noise
from vio_node.evaluation.results import Results
from vio_node.geometry.intrinsics import FOCAL, READOUT
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.simulation.features import Sight, estimate_from_features, simulate_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig(halved=True)


def fly_with(drift, monkeypatch):
    monkeypatch.setattr(Predictor, "drift", drift)
    return list(estimate_from_features(Simulation(RIG, Scenario(duration_s=1.0)), RIG, Settings()))


def test_a_bug_is_not_taken_for_divergence(monkeypatch):
    with pytest.raises(ValueError, match="broadcast"):
        fly_with(lambda _, state, elapsed_s: state.P + np.eye(2), monkeypatch)


@pytest.mark.parametrize(("poison", "cause"), [(np.nan, "not finite"), (-1.0, "a variance is negative")])
def test_a_numerical_failure_restarts_and_is_named(poison, cause, monkeypatch):
    calls = []

    def drift(_, state, elapsed_s):
        calls.append(state)
        if len(calls) == 10:
            state.P[0, 0] = poison

    estimates = fly_with(drift, monkeypatch)
    (restart,) = [restart for estimate in estimates for restart in estimate.restarts]
    assert restart.frame_ns == estimates[10].frame_ns
    assert cause in restart.cause
    assert (estimates[10].status, estimates[10].detail) == (Status.LOST, str(restart))
    assert (estimates[-1].status, estimates[-1].detail) == (Status.TRACKING, "")


def test_a_restarts_time_and_cause_are_in_the_log_and_the_summary(tmp_path, caplog):
    simulation = Simulation(RIG, Scenario(duration_s=2.5, camera_hz=10.0))
    simulation.imu = simulation.imu[np.r_[:250, 390 : len(simulation.imu)]]
    results = Results("gap", RIG, Settings())
    for estimate in Pipeline(RIG, Settings()).run(simulation.events()):
        results.add(estimate)
    results.write(tmp_path, None)
    restarts = json.loads((tmp_path / "summary.json").read_text())["restarts"]
    assert restarts[0] == {
        "time_s": pytest.approx(START_NS / 1e9 + 1.1, abs=1e-3),
        "cause": "the IMU has a gap of 0.70 s",
    }
    assert len(caplog.messages) == len(restarts)
    assert caplog.messages[0] == "the estimator restarted at 1700000001.100 s: the IMU has a gap of 0.70 s"


def test_a_new_filter_that_fails_at_once_is_replaced_too(monkeypatch):
    step = Filter.step

    def failing(self, features, imu):
        if 0.49e9 < features.stamp_ns - START_NS < 0.51e9:
            raise np.linalg.LinAlgError("singular")
        return step(self, features, imu)

    monkeypatch.setattr(Filter, "step", failing)
    estimates = list(estimate_from_features(Simulation(RIG, Scenario(duration_s=1.0)), RIG, Settings()))
    assert len(estimates) == 19
    assert [len(each.restarts) for each in estimates if each.restarts] == [2]
    assert estimates[-1].status == Status.TRACKING


def mono_flight(duration_s, gap=(0, 0), **changes):
    simulation = Simulation(RIG, Scenario(duration_s=duration_s, camera_hz=10.0))
    simulation.imu = simulation.imu[np.r_[: gap[0], gap[1] : len(simulation.imu)]]
    features = simulate_features(simulation, RIG, Sight(count=40))
    frames = [replace(each, right=np.full_like(each.right, np.nan)) for each, _ in features]
    return estimates_of(frames, simulation, RIG.left_only(), **{"estimator": "ekf-mono", **changes})


def test_one_camera_keeps_its_biases_through_a_restart(monkeypatch):
    starts = []
    begin = Submaps.__init__

    def noting(self, rig, settings, frame_ns, imu, start):
        begin(self, rig, settings, frame_ns, imu, start)
        starts.append((start.navigation.bias, self.scale_is_known))

    monkeypatch.setattr(Submaps, "__init__", noting)
    estimates = mono_flight(9.0, gap=(1050, 1190))
    restart = next(number for number, each in enumerate(estimates) if each.restarts)
    bias, scale_is_known = starts[-1]
    assert np.array_equal(bias, estimates[restart - 1].navigation.bias)
    assert not scale_is_known


@pytest.mark.parametrize("refined", [True, False])
def test_one_camera_heeds_the_settings_of_lens_readout_and_misalignment(refined):
    changes = {f"calibrate.{part}": refined for part in ("lens", "readout", "misalignment")}
    found = mono_flight(3.0, **changes)[-1].calibration
    sigmas = found.intrinsics_sigma[FOCAL], found.intrinsics_sigma[READOUT], found.misalignment_sigma.max()
    assert [sigma > 0 for sigma in sigmas] == [refined] * 3


@pytest.mark.parametrize("stereo", [True, False])
def test_the_noise_is_found_from_residuals_of_either_size(stereo):
    rng = np.random.default_rng(0)
    scale = 1.0
    for _ in range(400):
        scale = adapted_noise(scale, 4 * rng.chisquare(3 if stereo else 2, 60) / scale, stereo)
    assert scale == pytest.approx(4.0, rel=0.12)
