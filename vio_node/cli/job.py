"""What `run` and `replay` share: open the recording, show progress, and write the results whatever happens."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from vio_node.cli import options
from vio_node.diagnosis.doctor import Doctor
from vio_node.errors import InputError
from vio_node.evaluation.results import Results
from vio_node.geometry.rig import Rig
from vio_node.inertial.measurements import OdometryPose
from vio_node.interrupts import ignore_interrupts
from vio_node.io.files import make_folder
from vio_node.io.images import read_masks
from vio_node.io.mounting import mounting_of
from vio_node.io.opening import open_recording, sensors_for
from vio_node.io.recording import Event
from vio_node.io.text.parameters import with_cameras_at_hand
from vio_node.ros import graph
from vio_node.tracking.frames import Frame

EventType = TypeVar("EventType", bound=Event)


def with_progress(events: Iterable[EventType], frames: int) -> Iterator[EventType]:
    """The same events, with a progress bar that counts the frames among them."""
    with tqdm(total=frames, unit="frame", disable=None, leave=False) as bar:
        for event in events:
            yield event
            if isinstance(event, Frame) and not event.camera:
                bar.update()


class Job:
    """A recording with its settings, rig, doctor and results, from a command's arguments."""

    def __init__(self, arguments: Namespace) -> None:
        values = options.values_of(arguments)
        graph.settings_of(values)
        self.values, self.recording = with_cameras_at_hand(
            values, lambda settings: open_recording(arguments.recording, settings.topics)
        )
        self.settings = graph.settings_of(self.values)
        self.rig = sensors_for(self.recording, graph.calibration_files(self.values.get("calibration", "")))
        self.masks = read_masks(self.settings.tracker, self.rig)
        self.doctor = Doctor(self.rig, self.settings, self.masks)
        self._examined = False
        self.results = Results(self.recording.name, self.rig, self.settings)

    def events(self, examined: bool = True) -> Iterator[Event]:
        """The recording's events, checked and counted. If they are `examined`, the doctor sees them; in a replay the
        nodes do that.
        """
        self._examined = examined
        for event in with_progress(self.recording.events(), self.recording.frame_count):
            if isinstance(event, Frame) and isinstance(self.rig, Rig):
                event.check_size(self.rig.cameras[event.camera], self.recording.name)
                self.results.frames += 0 if event.camera else 1
            elif isinstance(event, OdometryPose):
                self.results.frames += 1
                if mounting := mounting_of(self.settings.output):
                    event = replace(event, T_imu_body=mounting.inverse())
            if examined:
                self.doctor.add(event)
            yield event
        # A left image without a partner is a dropped frame too.
        self.results.frames = max(self.results.frames, self.recording.frame_count)

    @contextmanager
    def writing(self, folder: Path) -> Iterator[None]:
        """Write the results when the block ends, also after a failure or an interrupt.

        A run without any pose leaves earlier results alone, and raises InputError with the likely cause.
        """
        make_folder(folder)
        try:
            yield
        finally:
            ignore_interrupts()
            if self._examined:
                self.results.findings = self.doctor.findings()
            if self.results.last is not None:
                self._write(folder)
        if self.results.last is None:
            causes = [f"{finding.evidence} Fix: {finding.fix}" for finding in self.results.findings if finding.fault]
            cause = " ".join(causes or self.recording.notes) or "no stereo pair has IMU samples around its stamp"
            raise InputError(f"{self.recording.name}: gave no pose. {cause}")

    def _write(self, folder: Path) -> None:
        try:
            truth = self.recording.ground_truth()
        except InputError as error:
            truth = None
            self.results.notes.append(f"The ground truth is not used: {error}")
        self.results.notes += self.recording.notes
        summary = self.results.write(folder, truth)
        for note in summary["notes"]:
            print(f"note: {note}", file=sys.stderr)
        for finding in self.results.findings:
            print(finding)
        print(_describe(summary))
        report = folder / "report.html"
        print(f"Report: {report}" if report.exists() else f"Results: {folder}")


def _describe(summary: dict[str, Any]) -> str:
    text = "{frames} frames, {dropped_frames} dropped, {cpu_ms_per_frame:.1f} ms of CPU each".format(**summary)
    if errors := summary.get("errors"):
        text += "\nATE {ate_m:.4f} m over {path_m:.1f} m, position NEES {position_nees:.1f}".format(**errors)
    if mapped := summary.get("map"):
        text += "\nMap: {landmarks} landmarks, {loops} loops".format(**mapped)
        text += f", ATE {mapped['ate_m']:.4f} m" if "ate_m" in mapped else ""
    return text
