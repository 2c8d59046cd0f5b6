"""All the checks that need images, in the order in which each relies on the last."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.diagnosis import agreement, stereo
from vio_node.diagnosis.depth import DepthChecks
from vio_node.diagnosis.finding import Finding, note
from vio_node.diagnosis.images import ImageChecks
from vio_node.diagnosis.probe import CameraMotion, Probe
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples
from vio_node.settings import TrackerSettings
from vio_node.tracking.frames import PAIR_TOLERANCE_NS, Frame, Masks

MATCHING_PERIOD = 8  # frames
# The probe costs half as much as the odometry, so it runs only while the rig turns, and stops after this many frames.
PROBED_FRAMES = 300
VERDICT_PERIOD = 50
MIN_PROBE_PERIOD_NS = 30_000_000
ANY_DEPTH_M = 1000.0  # a depth in the wrong unit must be followed too
TURNING = 0.03  # rad/s, the gyro's standard deviation over a second


class VisionChecks:
    """Checks the images, then the stereo calibration, then the cameras against the IMU."""

    def __init__(
        self, rig: Rig, settings: TrackerSettings, masks: Masks, horizon_s: int, thrifty: bool = False
    ) -> None:
        """If it is `thrifty`, it stops comparing the cameras with the IMU at the first verdict that finds no fault."""
        self._thrifty = thrifty
        self._rig = rig
        self._settings = settings
        self._masks = masks
        self._images = ImageChecks(horizon_s, len(rig.lenses()))
        self._imu = ImuHistory(span_s=40.0)
        self._depth = DepthChecks()
        self._resolution: list[Finding] = []
        self._matches: list[Array] = []
        self._stereo: list[Finding] | None = None
        self._probe: Probe | None = None
        self._steps: list[CameraMotion] = []
        self._agreement: list[Finding] | None = None
        self._frames = self._probed = self._probed_ns = 0
        self._upside_down = False
        self._right_lag_ns = 0  # of a camera that runs free
        if rig.has_depth:
            self._stereo = []
            self._probe = Probe(rig, False, replace(settings, max_depth_m=ANY_DEPTH_M), masks)

    def add_imu(self, samples: ImuSamples) -> None:
        """Keep samples for as long as the comparison with the cameras needs them."""
        if (self._stereo is None or self._probe) and self._imu.follow(samples):
            self._steps = []

    def note_size(self, frame: Frame) -> bool:
        """Make a finding of it if a frame is not of the calibrated size. Returns whether it is."""
        mismatch = frame.size_mismatch(self._rig)
        self._resolution = stereo.check_resolution(mismatch, self._rig)
        return mismatch is None

    def add(self, frame: Frame) -> None:
        """Take a frame of the calibrated size."""
        self._images.add(frame)
        if self._rig.has_depth:
            self._depth.add(frame.right)
        elif abs(frame.right_lag_ns) > PAIR_TOLERANCE_NS:
            self._right_lag_ns = frame.right_lag_ns
        # Images of two moments would seem to show a wrong stereo calibration.
        if self._right_lag_ns or not (frame.left.size and frame.right.size):
            return
        if self._stereo is None and self._frames % MATCHING_PERIOD == 0:
            self._match(frame)
        elif self._probe and abs(frame.stamp_ns - self._probed_ns) >= MIN_PROBE_PERIOD_NS and self._is_turning():
            self._probed = self._probed + 1
            self._probed_ns = frame.stamp_ns
            if step := self._probe.add(frame):
                self._steps.append(step)
            if self._probed % VERDICT_PERIOD == 0:
                self.conclude()
                needed = PROBED_FRAMES if self._agreement is not None else 10 * PROBED_FRAMES
                is_sound = self._agreement is not None and not any(finding.fault for finding in self._agreement)
                if self._probed >= needed or (self._thrifty and is_sound):
                    self._probe = None
                    self._steps = []
                    self._imu = ImuHistory()
        self._frames += 1

    def conclude(self) -> None:
        """Judge on what has come so far."""
        verdict = agreement.check(self._steps[-PROBED_FRAMES:], self._imu.samples, self._rig)
        self._agreement = self._agreement if verdict is None else verdict

    def findings(self) -> list[Finding]:
        """All that has been found so far, and a note for each check that could not run."""
        # Intrinsics for another resolution spoil every later check.
        if self._resolution:
            return [*self._resolution, *self._images.findings()]
        if not self._rig.is_stereo:
            unchecked = "With one camera, the camera-IMU rotation and time offset are not checked."
            return [*self._images.findings(), note("motion-unchecked", unchecked)]
        if self._right_lag_ns:
            evidence = (
                f"The cameras are not synchronised: the right image was last {self._right_lag_ns / 1e6:+.0f} ms from "
                "the left. That is allowed for, but their calibration is not checked."
            )
            return [*stereo.check_baseline(self._rig), *self._images.findings(), note("cameras-run-free", evidence)]
        found = [
            *self._depth.findings(),
            *stereo.check_baseline(self._rig),
            *(self._agreement or []),
            *(self._stereo or []),
            *self._images.findings(),
        ]
        if self._stereo is None:
            found.append(note("stereo-unchecked", "Too few stereo matches were found to check the stereo calibration."))
        if self._agreement is None:
            found.append(
                note(
                    "motion-unchecked",
                    "Vision could follow too little turning to check the camera-IMU rotation and time offset.",
                )
            )
        if self._upside_down and not any(finding.fault for finding in found):
            found.append(
                note(
                    "upside-down",
                    "Gravity points to the top of the image. Unless the camera is upside down, gravity is negated.",
                )
            )
        return found

    def _match(self, frame: Frame) -> None:
        matches = stereo.free_matches(frame)
        if len(matches) >= stereo.MIN_MATCHES:
            self._matches.append(matches)
        if len(self._matches) == stereo.PAIRS_NEEDED:
            verdict = stereo.judge(np.concatenate(self._matches), self._rig)
            self._stereo = verdict.findings
            if verdict.fitting_rig is not None:
                self._probe = Probe(verdict.fitting_rig, verdict.swapped, self._settings, self._masks)
            if len(self._imu.samples):
                force = self._imu.samples.readings[:, 3:].mean(axis=0)
                image_down = self._rig.T_imu_left.R[:, 1]
                self._upside_down = bool(force @ image_down > 7)

    def _is_turning(self) -> bool:
        recent = self._imu.samples.around(self._imu.latest_ns - SECOND_NS, self._imu.latest_ns).readings[:, :3]
        # Averaging runs of samples keeps vibration from counting.
        runs = recent[: len(recent) // 10 * 10].reshape(10, -1, 3)
        return bool(runs.size and runs.mean(axis=1).std(axis=0).max() > TURNING)
