import json

import numpy as np
import pytest

from vio_node.estimators.ekf.prediction import Predictor
from vio_node.estimators.interface import Status
from vio_node.evaluation.results import Results
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.simulation.features import estimate_from_features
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
