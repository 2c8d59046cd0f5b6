"""Every check, on a recording. Live, the nodes divide the same checks between them."""

from __future__ import annotations

from vio_node.diagnosis.clocks import ClockChecks
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.imu import ImuChecks
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.diagnosis.vision import VisionChecks
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.frames import Frame, Masks

WHOLE_RECORDING_S = 100_000


class Doctor:
    """Takes a recording's events, and checks its sensors. Without a rig, it leaves the cameras out."""

    def __init__(self, rig: ImuRig | None, settings: Settings, masks: Masks = (None, None)) -> None:
        self.frames = 0
        self._inertial = settings.topics.inertial
        self._imu = ImuChecks(rig.imu_noise if rig else None, WHOLE_RECORDING_S)
        self._clocks = ClockChecks(rig.time_offset_s if rig else 0.0)
        self._sensors = SensorChecks(settings, WHOLE_RECORDING_S)
        self._cameras = [
            VisionChecks(camera, settings.tracker, (None, None) if number else masks, WHOLE_RECORDING_S)
            for number, camera in enumerate(rig.cameras if isinstance(rig, Rig) else ())
        ]

    def add(self, event: ImuSamples | Frame | Measurement) -> None:
        """Look at the next event."""
        if isinstance(event, ImuSamples):
            self._imu.add(event)
            self._clocks.add_imu(event.stamps_ns)
            self._sensors.add_imu(event)
            for checks in self._cameras:
                checks.add_imu(event)
        elif isinstance(event, Frame):
            self._add_frame(event)
        elif isinstance(event, OdometryPose):
            self.frames += 1
            self._clocks.add_frame(event.stamp_ns)
        else:
            self._sensors.add(event)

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
            found += [*self._imu.findings(), *self._clocks.findings()]
        for number, checks in enumerate(self._cameras):
            checks.conclude()
            found += [finding.of_camera(number) for finding in checks.findings()]
        return distinct([*found, *self._sensors.findings()])
