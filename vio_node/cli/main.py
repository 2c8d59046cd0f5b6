"""The `vio` entry point."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from vio_node import __version__
from vio_node.errors import BAD_INPUT, InputError
from vio_node.interrupts import interrupt_once
from vio_node.process import tune_process

INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    """The parser of the command and all its subcommands."""
    # Imported late: the thread count must be set before NumPy loads.
    from vio_node.cli.commands import (
        attitude,
        calibrate,
        doctor,
        evaluate,
        live,
        maps,
        play,
        reference,
        replay,
        run,
        simulate,
        study,
    )

    parser = argparse.ArgumentParser(
        prog="vio",
        description="Stereo-inertial odometry: where a robot is, from a stereo camera and an IMU.",
        epilog=(
            "Exit status: 0, 1 if doctor finds a fault, 2 for bad input, 130 after Ctrl-C. "
            "`vio COMMAND --help` explains a command."
        ),
    )
    parser.add_argument("--version", action="version", version=f"vio_node {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (run, replay, live, maps, doctor, calibrate, attitude, play, simulate, evaluate, study, reference):
        assert module.__doc__
        command = commands.add_parser(
            module.NAME,
            help=module.__doc__.splitlines()[0],
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's. Returns the exit status."""
    interrupt_once()
    try:
        tune_process()
        parsed = build_parser().parse_args(arguments)
        return int(parsed.execute(parsed))
    except InputError as error:
        print(f"vio: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("vio: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return 0
