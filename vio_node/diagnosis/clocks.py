"""Whether camera, IMU and ROS agree on the time."""

from __future__ import annotations

from collections import deque

import numpy as np

from vio_node.diagnosis.finding import Finding, note
from vio_node.geometry.arrays import Array
from vio_node.inertial.clocks import StepWatch

# No transport is this slow, and the search for a time offset does not reach this far.
APART_NS = 1_000_000_000
# Sensors that all fall silent for longer than this have not: their clock was set forward.
MAX_SILENCE_NS = 60 * APART_NS
MAX_JITTER_SHARE = 0.1  # of the images' period


class ClockChecks:
    """Compares the stamps of frames and IMU samples that arrive together."""

    def __init__(self, time_offset_s: float) -> None:
        self._offset_ns = round(time_offset_s * 1e9)
        self._imu: tuple[int, int] | None = None  # first and latest stamp
        self._camera: tuple[int, int] | None = None
        self._leads_ns: deque[int] = deque(maxlen=200)
        self._imu_steps = StepWatch()
        self._frame_steps = StepWatch()
        self._frames_ns: deque[int] = deque(maxlen=200)

    def add_imu(self, stamps_ns: Array) -> None:
        """Note the stamps of a batch of samples."""
        self._imu = self._imu[0] if self._imu else int(stamps_ns[0]), int(stamps_ns[-1])
        self._imu_steps.add(stamps_ns)

    def add_frame(self, stamp_ns: int, newest_imu_ns: int | None = None) -> None:
        """Note a frame's stamp. Where `add_imu` lags behind, say which sample has come last."""
        stamp_ns += self._offset_ns
        self._frame_steps.add(np.array([stamp_ns]))
        self._frames_ns.append(stamp_ns)
        self._camera = self._camera[0] if self._camera else stamp_ns, stamp_ns
        if self._imu:
            self._leads_ns.append((newest_imu_ns or self._imu[1]) - stamp_ns)

    def findings(self) -> list[Finding]:
        """A clock that has jumped, uneven stamps, or two clocks."""
        return [*self._check_steps(), *self._check_jitter(), *self._check_apart()]

    def _check_steps(self) -> list[Finding]:
        frame_steps = self._frame_steps.steps
        for step in self._imu_steps.steps:
            is_shared = any(
                abs(step.size_ns - each.size_ns) + abs(step.from_ns - each.from_ns) < APART_NS for each in frame_steps
            )
            if step.size_ns < 0 or step.size_ns > MAX_SILENCE_NS or is_shared:
                unless = ", unless all sensors were silent meanwhile" if 0 < step.size_ns <= MAX_SILENCE_NS else ""
                evidence = f"The clock jumped {step}{unless}."
                return [
                    Finding("clock-step", evidence, "set the clock before the drivers start, and then only slew it")
                ]
        return []

    def _check_jitter(self) -> list[Finding]:
        if len(self._frames_ns) < 30:
            return []
        rises_ns = np.diff(self._frames_ns)
        period_ns = np.median(rises_ns)
        # The median deviation of a difference of two stamps is about one stamp's σ.
        jitter_ns = np.median(abs(rises_ns - period_ns))
        if not jitter_ns > MAX_JITTER_SHARE * period_ns > 0:
            return []
        evidence = (
            f"The images' stamps are uneven by {jitter_ns / 1e6:.0f} ms, as if set on arrival. They are evened out."
        )
        return [note("stamps-uneven", evidence)]

    def _check_apart(self) -> list[Finding]:
        if not self._imu or not self._camera:
            return []
        leads = np.array(self._leads_ns, float)
        low, lead_ns, high = np.quantile(leads, [0.25, 0.5, 0.75]) if len(leads) >= 10 else (0.0, 0.0, np.inf)
        if high - low > APART_NS / 4:
            # The streams did not come side by side. That tells something only if they do not even overlap.
            apart = min(self._imu) > max(self._camera) or min(self._camera) > max(self._imu)
            lead_ns = self._imu[0] - self._camera[0] if apart else 0
        if abs(lead_ns) < APART_NS:
            return []
        return [
            Finding(
                "different-clocks",
                f"Camera and IMU are on different clocks: the IMU's stamps are {abs(lead_ns) / 1e6:.0f} ms "
                f"{'ahead of' if lead_ns > 0 else 'behind'} the images'.",
                f"stamp both from one clock, or set timeshift_cam_imu to {(lead_ns + self._offset_ns) / 1e9:.3f}",
            )
        ]


def check_sim_time(use_sim_time: bool, clock_published: bool, now_ns: int, stamp_ns: int) -> list[Finding]:
    """A finding if `use_sim_time` does not fit the sensors. The estimate does not care, but tf's users do.

    `now_ns` is the node's time when the sensor's stamp came.
    """
    if use_sim_time and not clock_published:
        evidence = "use_sim_time is true, but nobody publishes /clock."
        return [Finding("use-sim-time", evidence, "set use_sim_time:=false, or play the bag with --clock")]
    if abs(now_ns - stamp_ns) < 2 * APART_NS:
        return []
    evidence = (
        f"use_sim_time is {str(use_sim_time).lower()}, "
        f"and sensor stamps are {(now_ns - stamp_ns) / 1e6:.0f} ms behind the node's clock"
    )
    if use_sim_time:
        return [Finding("use-sim-time", f"{evidence}.", "set use_sim_time alike for the drivers and these nodes")]
    if clock_published:
        return [Finding("use-sim-time", f"{evidence}, while /clock is published.", "set use_sim_time:=true")]
    return [note("use-sim-time", f"{evidence}. If this is a bag, play it with --clock and set use_sim_time:=true.")]
