"""Name what is wrong with a rig's set-up, from a recording or live.

Each fault comes with its evidence and its fix. Exit status 1 means that there is one. For a full check, turn the
rig about all its axes in front of something textured. docs/findings.md lists the checks.

  vio doctor flight.mcap --calibration camchain-imucam.yaml imu.yaml
  vio doctor --live --driver d455 --mavlink /dev/ttyAMA0,921600
"""

from __future__ import annotations

import os
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from vio_node.autopilot.address import Address
from vio_node.cli import options
from vio_node.cli.job import Job, with_progress
from vio_node.diagnosis.doctor import Doctor
from vio_node.diagnosis.finding import Finding, note
from vio_node.diagnosis.outcome import check_coverage
from vio_node.errors import IncompleteError, InputError
from vio_node.io.opening import open_imu
from vio_node.ros import graph
from vio_node.ros.common.session import require_ros

NAME = "doctor"
_NOT_CHECKED = ("-unchecked", "cameras-run-free")


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser, required=False)
    parser.add_argument("--live", action="store_true", help="listen to a robot's topics instead")
    parser.add_argument(
        "--duration", type=options.between(5, 60), default=20.0, metavar="S", help="seconds to listen (default: 20)"
    )
    options.add_settings(parser)
    options.add_namespace(parser)
    options.add_mavlink(parser)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    if arguments.live == (arguments.recording is not None):
        raise InputError("doctor takes either a RECORDING or --live")
    if arguments.mavlink and not arguments.live:
        raise InputError("--mavlink checks a real autopilot, and needs --live")
    findings = _live(arguments) if arguments.live else _recorded(arguments)
    for finding in findings:
        print(finding)
    faults = len([finding for finding in findings if finding.fault])
    if not faults:
        unchecked = [each.code for each in findings if each.code.endswith(_NOT_CHECKED)]
        if unchecked:
            print(f"The check is incomplete: see {', '.join(unchecked)} above. What could be checked is sound.")
        else:
            print("No fault found.")
        return 0
    print("1 fault found." if faults == 1 else f"{faults} faults found.")
    return 1


def _recorded(arguments: Namespace) -> list[Finding]:
    try:
        job = Job(arguments)
    except IncompleteError as error:
        return [*_imu_alone(arguments), note("cameras-unchecked", f"The cameras were not checked. {error}")]
    for event in with_progress(job.recording.events(), job.recording.frame_count):
        job.doctor.add(event)
    lost = check_coverage(job.recording.frame_count, job.doctor.frames, "have no partner, or cannot be read")
    return [*lost, *job.doctor.findings(), *(note("recording", text) for text in job.recording.notes)]


def _imu_alone(arguments: Namespace) -> list[Finding]:
    settings = graph.settings_of(options.values_of(arguments))
    doctor = Doctor(None, settings)
    with suppress(IncompleteError):
        for event in open_imu(arguments.recording, settings.topics):
            doctor.add(event)
    return doctor.findings()


def _live(arguments: Namespace) -> list[Finding]:
    values = options.values_of(arguments)
    robot = graph.checked_namespace(arguments.namespace).rstrip("/")
    settings = graph.settings_of(values)
    for key, topic in graph.sensor_topics(settings).named().items():
        values[f"topics.{key}"] = topic if topic.startswith("/") else f"{robot}/{topic}"
    nodes = graph.describe({**values, "output.publish_tf": False}, f"vio_doctor_{os.getpid()}", ",".join(graph.NODES))
    address = Address.of(settings.autopilot.mavlink) if settings.autopilot.mavlink else None
    os.environ.update(graph.dds_environment())
    require_ros()
    from vio_node.ros.playback.examine import examine

    return examine(nodes, arguments.duration, address)
