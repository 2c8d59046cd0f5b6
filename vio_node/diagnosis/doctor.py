"""Every check, on a recording. Live, the nodes divide the same checks between them."""

from __future__ import annotations

from vio_node.diagnosis.clocks import ClockChecks
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.imu import ImuChecks
from vio_node.diagnosis.sensors import AidChecks
from vio_node.diagnosis.vision import VisionChecks
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.measurements import GnssFix, Measurement, WheelSpeed
from vio_node.inertial.samples import ImuSamples
from vio_node.sensors.magnetometer.checks import MagnetometerChecks
from vio_node.sensors.magnetometer.iron_file import read_iron
from vio_node.settings import Settings
from vio_node.tracking.frames import Frame, Masks

WHOLE_RECORDING_S = 100_000


class Doctor:
    """Takes a recording's events, and checks the sensors that the rig and the settings have."""

    def __init__(self, rig: ImuRig, settings: Settings, masks: Masks = (None, None)) -> None:
        self.frames = 0
        self._inertial = settings.topics.inertial
        self._imu = ImuChecks(rig.imu_noise, WHOLE_RECORDING_S)
        self._magnetometer = MagnetometerChecks(read_iron(settings.magnetometer), WHOLE_RECORDING_S)
        self._clocks = ClockChecks(rig.time_offset_s)
        self._aids = AidChecks() if settings.topics.wheels or settings.topics.gnss else None
        self._cameras = [
            VisionChecks(camera, settings.tracker, (None, None) if number else masks, WHOLE_RECORDING_S)
            for number, camera in enumerate(rig.cameras if isinstance(rig, Rig) else ())
        ]

    def add(self, event: ImuSamples | Frame | Measurement) -> None:
        """Look at the next event."""
        if isinstance(event, ImuSamples):
            self._imu.add(event)
            self._magnetometer.add(event)
            self._clocks.add_imu(int(event.stamps_ns[0]), int(event.stamps_ns[-1]))
            for checks in (*self._cameras, self._aids):
                if checks is not None:
                    checks.add_imu(event)
        elif isinstance(event, WheelSpeed | GnssFix):
            if self._aids is not None:
                self._aids.add(event)
        elif isinstance(event, Frame):
            self._add_frame(event)
        else:
            self.frames += 1
            self._clocks.add_frame(event.stamp_ns)

    def _add_frame(self, frame: Frame) -> None:
        if not frame.camera:
            self.frames += 1
            self._clocks.add_frame(frame.stamp_ns)
        if self._cameras and self._cameras[frame.camera].note_size(frame):
            self._cameras[frame.camera].add(frame)

    def findings(self) -> list[Finding]:
        """All that has been found so far, faults first."""
        found = []
        if self._inertial:
            found += [*self._imu.findings(), *self._clocks.findings(), *self._magnetometer.findings()]
        for number, checks in enumerate(self._cameras):
            checks.conclude()
            found += [finding.of_camera(number) for finding in checks.findings()]
        if self._aids is not None:
            found += self._aids.findings()
        return distinct(found)
