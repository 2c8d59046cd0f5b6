"""Calibrate the cameras against the IMU from a printed target; or the IMU's noise, or the magnetometer.

Wave the rig in front of the target for half a minute, turning it about all its axes. Lenses that no calibration
gives are fitted too. Writes camchain-imucam.yaml and report.html. docs/calibration.md has the steps.

  vio calibrate --print-target --paper a3 --out target
  vio calibrate waving.mcap --target target/target.yaml --out rig
  vio calibrate at_rest.mcap --noise --out rig
  vio calibrate turning.mcap --magnetometer --out rig
"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from vio_node.calibration import allan, corners, printing
from vio_node.calibration.camera_imu import Given, calibrate
from vio_node.calibration.targets import read_target
from vio_node.cli import options
from vio_node.cli.job import with_progress
from vio_node.errors import InputError, OneCameraError, require
from vio_node.evaluation.calibration_results import write_calibration, write_noise
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration import euroc
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part, gather
from vio_node.io.files import make_folder, new_file, write_text
from vio_node.io.opening import open_imu, open_recording
from vio_node.io.recording import joined
from vio_node.io.text.documents import parse_document, read_document
from vio_node.ros import graph
from vio_node.sensors.magnetometer import iron_file
from vio_node.sensors.magnetometer.iron_fit import fit_iron
from vio_node.sensors.magnetometer.measurement import FieldSample, MagneticSamples
from vio_node.settings import Settings, TopicSettings
from vio_node.tracking.frames import Frame

NAME = "calibrate"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser, required=False)
    options.add_out(parser)
    parser.add_argument("--target", type=Path, metavar="FILE", help="Kalibr's target file")
    parser.add_argument("--corners", type=Path, metavar="FILE", help="corners that are detected already")
    options.add_calibration(parser)
    jobs = parser.add_mutually_exclusive_group()
    jobs.add_argument("--noise", action="store_true", help="write imu.yaml from a recording at rest")
    jobs.add_argument("--magnetometer", action="store_true", help="write magnetometer.yaml, with hard and soft iron")
    jobs.add_argument("--print-target", action="store_true", help="write target.pdf: of --target, or a new AprilGrid")
    parser.add_argument(
        "--paper", choices=printing.PAPERS_M, default="a4", type=str.lower, help="for that (default: a4)"
    )
    options.add_topics(parser, ("left", "right", "imu", "accel", "mag"))
    options.add_changes(parser)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    if arguments.print_target:
        _print_target(arguments)
        return 0
    if not arguments.recording or not (arguments.target or arguments.noise or arguments.magnetometer):
        raise InputError("calibrate takes a RECORDING with --target FILE, --noise or --magnetometer; or --print-target")
    require("plotly", "the report")
    settings = graph.settings_of(options.values_of(arguments))
    events = list(open_imu(arguments.recording, settings.topics))
    if not (imu := joined(event for event in events if isinstance(event, ImuSamples))):
        raise InputError(f"{arguments.recording}: holds no IMU sample that can be read")
    make_folder(arguments.out)
    if arguments.noise:
        _noise(arguments, settings, imu)
    elif arguments.magnetometer:
        _magnetometer(arguments, imu, [event for event in events if isinstance(event, FieldSample)])
    else:
        _cameras(arguments, settings, imu)
    return 0


@contextmanager
def _about(recording: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{recording}: {error}") from error


def _print_target(arguments: Namespace) -> None:
    text = printing.file_for(arguments.paper)
    file = arguments.out / "target.yaml"
    target = read_target(read_document(arguments.target) if arguments.target else parse_document(text, str(file)))
    if not arguments.target and file.exists() and file.read_text(errors="replace") != text:
        raise InputError(f"{file}: describes another target, perhaps as you measured it; choose another folder")
    make_folder(arguments.out)
    with new_file(arguments.out / "target.pdf") as pdf:
        pdf.write(printing.pdf_of(target, arguments.paper))
    if not arguments.target:
        write_text(file, text)
    print(f"Print {arguments.out / 'target.pdf'} at 100%, and check {target.size_key} in {arguments.target or file}.")


def _noise(arguments: Namespace, settings: Settings, imu: ImuSamples) -> None:
    with _about(arguments.recording):
        found = allan.analyse(imu)
    write_noise(arguments.out, str(arguments.recording), found, _spelt_out(settings.topics).imu)
    if not found.resolved:
        print("note: a random walk is only an upper bound; it takes a few hours at rest to show", file=sys.stderr)
    print(
        *(f"{key}: {value:.3g}" for key, value in vars(found.noise).items()),
        f"In {arguments.out / 'imu.yaml'}",
        sep="\n",
    )


def _magnetometer(arguments: Namespace, imu: ImuSamples, samples: list[FieldSample]) -> None:
    with _about(arguments.recording):
        fit = fit_iron(imu, MagneticSamples.of(sorted(samples, key=lambda sample: sample.stamp_ns)))
    file = arguments.out / "magnetometer.yaml"
    write_text(file, iron_file.dumps(fit.iron))
    print(
        f"The misfit falls from {fit.misfit_before:.1%} of the field to {fit.misfit_after:.1%}. "
        f"Use --set magnetometer.calibration={file}"
    )


def _cameras(arguments: Namespace, settings: Settings, imu: ImuSamples) -> None:
    target = read_target(read_document(arguments.target))
    topics = settings.topics
    own: list[Part] = []
    sizes: dict[int, tuple[int, int]] = {}
    files = graph.calibration_files(options.values_of(arguments).get("calibration", ""))
    if arguments.corners:
        own = read_parts(euroc.files_of(arguments.recording))
        stated = read_parts(files, topics)
        found = corners.read_corners(arguments.corners, target)
        found = found[found["camera"] == 0] if topics.mono else found
    else:
        try:
            recording = open_recording(arguments.recording, topics)
        except OneCameraError:
            recording = open_recording(arguments.recording, replace(topics, mono=True))
        # A recording's own calibration may be just what is missing or broken.
        with suppress(InputError):
            for part in recording.calibration():
                own.append(part)
        topics = recording.topics
        stated = read_parts(files, recording.topics)
        events = with_progress(recording.events(), recording.frame_count)
        found, sizes = corners.detect_all(target, (event for event in events if isinstance(event, Frame)))
    known = gather(own + stated)
    cameras = known.cameras
    poses = known.T_body_cameras
    rest = known.rest
    for side in set(found["camera"].tolist()) - {*cameras, *sizes}:
        width, height = (16 * np.ceil(found["pixel"].max(axis=0) / 16)).astype(int).tolist()
        sizes[side] = width, height
        print(f"note: by its corners, cam{side} is taken to be {width}x{height}; correct that if not", file=sys.stderr)
    guess = (rest.T_body_imu or Pose.identity()).inverse() @ poses[0] if 0 in poses else None
    with _about(arguments.recording):
        result = calibrate(target, found, imu, Given(cameras, sizes, guess, rest.imu_noise or ImuNoise()))
    summary = write_calibration(arguments.out, str(arguments.recording), result, _spelt_out(topics))
    position, turn, offset = (
        summary["estimates"][key] for key in ("cam0_position_m", "cam0_rotation_vector_deg", "time_offset_s")
    )
    print(
        f"{summary['views']} views fit to {summary['reprojection_rms_px']:.2f} px. The camera's σ is "
        f"{1e3 * max(position['sigma']):.1f} mm and {max(turn['sigma']):.2g}°; the time offset is "
        f"{1e3 * offset['estimate']:.2f} ms."
    )
    print(*summary["static_transforms"], f"Calibration: {arguments.out / 'camchain-imucam.yaml'}", sep="\n")


def _spelt_out(topics: TopicSettings) -> TopicSettings:
    named = graph.sensor_topics(Settings(topics=topics))
    return replace(
        named, left="/" + named.left.lstrip("/"), right="/" + named.right.lstrip("/"), imu="/" + named.imu.lstrip("/")
    )
