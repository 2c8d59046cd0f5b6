"""Every check, on a recording. Live, the nodes divide the same checks between them."""

from __future__ import annotations

from vio_node.diagnosis.clocks import ClockChecks
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.imu import ImuChecks
from vio_node.diagnosis.magnetometer import MagnetometerChecks
from vio_node.diagnosis.vision import VisionChecks
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration.iron import read_iron
from vio_node.settings import Settings
from vio_node.tracking.frames import Frame, Masks

WHOLE_RECORDING_S = 100_000


class Doctor:
    def __init__(self, rig: Rig, settings: Settings, masks: Masks = (None, None)) -> None:
        self._imu, self._topics = ImuChecks(rig.imu_noise, WHOLE_RECORDING_S), settings.topics
        self._magnetometer = MagnetometerChecks(read_iron(settings.magnetometer), WHOLE_RECORDING_S)
        self._clocks = ClockChecks(rig.time_offset_s)
        self._vision = VisionChecks(rig, settings.tracker, masks, WHOLE_RECORDING_S)

    def add(self, event: ImuSamples | Frame) -> None:
        if isinstance(event, Frame):
            self._clocks.add_frame(event.stamp_ns)
            if not event.outside and self._vision.fits(event):
                self._vision.add(event)
        else:
            self._imu.add(event)
            self._magnetometer.add(event)
            self._clocks.add_imu(int(event.stamps_ns[0]), int(event.stamps_ns[-1]))
            self._vision.add_imu(event)

    def findings(self) -> list[Finding]:
        self._vision.conclude()
        inertial = [*self._imu.findings(), *self._clocks.findings(), *self._magnetometer.findings()]
        return distinct([*inertial * self._topics.inertial, *self._vision.findings() * (not self._topics.odometry)])
