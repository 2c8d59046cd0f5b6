"""Every check, on a recording. Live, the nodes divide the same checks between them."""

from __future__ import annotations

from vio_node.diagnosis.clocks import ClockChecks
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.imu import ImuChecks
from vio_node.diagnosis.magnetometer import MagnetometerChecks
from vio_node.diagnosis.vision import VisionChecks
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration.iron import read_iron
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
        self._vision = VisionChecks(rig, settings.tracker, masks, WHOLE_RECORDING_S) if isinstance(rig, Rig) else None

    def add(self, event: ImuSamples | Frame | Measurement) -> None:
        """Look at the next event."""
        if isinstance(event, ImuSamples):
            self._imu.add(event)
            self._magnetometer.add(event)
            self._clocks.add_imu(int(event.stamps_ns[0]), int(event.stamps_ns[-1]))
            if self._vision is not None:
                self._vision.add_imu(event)
            return
        self.frames += 1
        self._clocks.add_frame(event.stamp_ns)
        if isinstance(event, Frame) and self._vision is not None and self._vision.note_size(event):
            self._vision.add(event)

    def findings(self) -> list[Finding]:
        """All that has been found so far, faults first."""
        found = []
        if self._inertial:
            found += [*self._imu.findings(), *self._clocks.findings(), *self._magnetometer.findings()]
        if self._vision is not None:
            self._vision.conclude()
            found += self._vision.findings()
        return distinct(found)
