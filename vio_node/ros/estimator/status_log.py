"""Says when tracking begins and ends, in the log and on /diagnostics."""

from __future__ import annotations

from collections.abc import Callable

from vio_node.diagnosis.finding import Finding, warning
from vio_node.estimators.interface import Estimate, Status
from vio_node.inertial.samples import SECOND_NS

# A frame or two without vision is no news.
MIN_SPELL_NS = SECOND_NS // 2
# After this long on the IMU alone, the pose is no good for driving.
MAX_BLIND_NS = 5 * SECOND_NS


class StatusLog:
    """Gives `log` one line for each change of the status."""

    def __init__(self, log: Callable[[str], object]) -> None:
        self._log = log
        self._status = Status.STARTING
        self._logged = Status.STARTING
        self._frame_ns: int | None = None
        self._blind_ns = 0  # since it last tracked, without any pause

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        self._status = estimate.status
        step_ns = estimate.frame_ns - (self._frame_ns or estimate.frame_ns)
        self._frame_ns = estimate.frame_ns
        if self._status == Status.TRACKING:
            self._blind_ns = 0
        elif 0 < step_ns <= MIN_SPELL_NS:
            self._blind_ns += step_ns
        if self._status != self._logged and (self._status == Status.TRACKING or self._blind_ns >= MIN_SPELL_NS):
            self._logged = self._status
            self._log(f"{self._status.name.lower()}, with {estimate.inliers} of {estimate.features} features in use")

    def findings(self) -> list[Finding]:
        """A warning while it does not track, and a fault once that has lasted."""
        evidence = f"For {self._blind_ns / SECOND_NS:.1f} s no camera has confirmed the pose, which drifts."
        if self._blind_ns >= MAX_BLIND_NS:
            return [Finding("no-vision", evidence, "light the scene, and see that nothing covers the cameras")]
        return [warning("coasting", evidence)] if self._blind_ns >= MIN_SPELL_NS else []
