"""Estimate the orientation alone, from IMU and magnetometer.

Writes attitude.txt: time, qx, qy, qz, qw of the IMU in east-north-up for each sample, from no later one.
A folder needs only imu0/data.csv and mag0/data.csv.

  vio attitude walk.mcap --out out/walk --set magnetometer.declination_deg=3.5
"""

from __future__ import annotations

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from vio_node import __version__
from vio_node.cli import options
from vio_node.diagnosis.doctor import Doctor
from vio_node.errors import InputError
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry import rotations
from vio_node.inertial.samples import ImuSamples
from vio_node.io.files import make_folder, write_text
from vio_node.io.opening import open_imu
from vio_node.io.text.stamps import seconds_text
from vio_node.io.text.tables import format_rows
from vio_node.ros import graph
from vio_node.sensors.magnetometer import MAGNETOMETER
from vio_node.sensors.magnetometer.attitude import attitudes
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.reader import FieldReader

NAME = "attitude"
FORMAT_VERSION = 1


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser)
    options.add_out(parser)
    options.add_topics(parser, ("imu", "accel", "mag"))
    options.add_changes(parser)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    settings = graph.settings_of(options.values_of(arguments))
    events = open_imu(arguments.recording, settings.topics)
    channel = Channel(MAGNETOMETER, settings)
    compass = Compass(FieldReader(channel), gyro_only=True)
    doctor = Doctor(None, settings)
    make_folder(arguments.out)

    def batches() -> Iterator[ImuSamples]:
        for event in events:
            doctor.add(event)
            if isinstance(event, ImuSamples):
                yield event
            else:
                channel.add(event)

    if not (parts := list(attitudes(batches(), compass))):
        raise InputError(f"{arguments.recording}: holds no IMU sample that can be read")
    stamps, R = map(np.concatenate, zip(*parts, strict=True))
    write_text(
        arguments.out / "attitude.txt",
        format_rows(list(map(seconds_text, stamps.tolist())), rotations.to_quaternion(R), " "),
    )
    findings = doctor.findings()
    summary = {"format_version": FORMAT_VERSION, "vio_node_version": __version__, "samples": len(stamps)}
    summary |= {"east_north_up": compass.aligned, "findings": [asdict(finding) for finding in findings]}
    write_text(arguments.out / "summary.json", json.dumps(summary, indent=2) + "\n")
    if not compass.aligned:
        print("note: there is no working magnetometer, so the heading counts from the start", file=sys.stderr)
    print(*findings, f"{len(stamps)} attitudes in {arguments.out / 'attitude.txt'}", sep="\n")
    return 0
