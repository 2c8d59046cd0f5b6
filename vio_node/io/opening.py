"""Opens whatever a path holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from vio_node.errors import IncompleteError, InputError
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import ImuSamples
from vio_node.io.bags import reading
from vio_node.io.bags.storage import Bag, is_bag
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part, assemble, assemble_imu
from vio_node.io.calibration.remarks import notes_on
from vio_node.io.datasets import folders, kitti, tum_rgbd
from vio_node.io.files import blaming
from vio_node.io.recording import Recording, in_stamp_order, interleave
from vio_node.io.span import Span
from vio_node.io.text import trajectories
from vio_node.io.text.trajectories import Trajectory
from vio_node.settings import TopicSettings

_NEITHER = (
    "is neither an EuRoC folder (mav0/cam0, cam1, imu0) nor a bag (.mcap, .db3, .bag), nor KITTI raw or TUM RGB-D"
)


def open_recording(path: Path, topics: TopicSettings) -> Recording:
    """An EuRoC folder or a bag, with the sensors that `topics` ask for."""
    with blaming(path):
        path.stat()
        if folders.is_folder_recording(path):
            return folders.FolderRecording(path, topics)
        if kitti.is_drive(path):
            return kitti.KittiRecording(path, topics)
        if tum_rgbd.is_sequence(path):
            return tum_rgbd.TumRecording(path, topics)
        if is_bag(path):
            return reading.BagRecording(path, topics)
    raise InputError(f"{path}: {_NEITHER}")


def open_imu(path: Path, topics: TopicSettings) -> Iterator[ImuSamples | Measurement]:
    """The IMU, with the sensors that are part of it, of a recording that may lack the rest."""
    with blaming(path):
        path.stat()
    if folders.is_folder_recording(path):
        imu = folders.read_imu(path)
        span = Span.of_logs(topics, imu, [], path)
        return interleave(span.samples(imu), in_stamp_order(*map(span.items, folders.read_beside_imu(path, []))))
    if not is_bag(path):
        raise InputError(f"{path}: {_NEITHER}")
    return reading.read_imu(Bag(path), topics)


def rig_for(recording: Recording, files: Sequence[Path]) -> Rig:
    """The recording's own calibration of its cameras and IMU, overridden by the files."""
    parts = _parts_for(recording, files)
    if not parts:
        raise IncompleteError(f"{recording.name}: holds neither sensor files nor CameraInfo; give --calibration")
    return assemble(parts, recording.topics)


def sensors_for(recording: Recording, files: Sequence[Path]) -> ImuRig:
    """As `rig_for`, but the IMU alone where no camera is used."""
    return (
        assemble_imu(_parts_for(recording, files)) if not recording.topics.has_images() else rig_for(recording, files)
    )


def _parts_for(recording: Recording, files: Sequence[Path]) -> list[Part]:
    topics = recording.topics
    if files and not topics.image_size and topics.has_images():
        topics = replace(topics, image_size=recording.image_size())
    given = read_parts(files, topics)
    own = []
    try:
        for part in recording.calibration():
            own.append(part)
    except InputError:
        # The files may be there to replace just what is broken or missing.
        if not given:
            raise
    recording.notes += notes_on(own + given, topics)
    return own + given


def open_ground_truth(path: Path) -> Trajectory:
    """True poses from a recording, an EuRoC ground-truth CSV or a TUM file."""
    if folders.is_folder_recording(path):
        truth = folders.read_ground_truth(path)
    elif kitti.is_drive(path):
        truth = kitti.read_ground_truth(path)
    elif tum_rgbd.is_sequence(path):
        truth = tum_rgbd.read_ground_truth(path)
    elif is_bag(path):
        truth = reading.read_ground_truth(Bag(path))
    else:
        truth = trajectories.read_euroc(path) if path.suffix == ".csv" else trajectories.read_tum(path)
    if truth is None:
        raise InputError(f"{path}: holds no ground truth")
    return truth
