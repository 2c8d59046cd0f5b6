"""List every setting with its default, range and meaning.

Each is a ROS parameter of the nodes and a key for --set. The output is the table in docs/parameters.md.
"""

from __future__ import annotations

import json
from argparse import ArgumentParser, Namespace

from vio_node.settings import Settings, entries

NAME = "settings"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("prefix", nargs="?", default="", metavar="PREFIX", help="only the keys that start so")


def table(prefix: str = "") -> str:
    """The Markdown table of the settings whose keys start with `prefix`."""
    lines = ["| Setting | Default | Range | Meaning |", "|---|---|---|---|"]
    for entry in entries(Settings()):
        if entry.key.startswith(prefix):
            limits = "" if entry.low is None else f"{entry.low:g} to {entry.high:g}"
            lines.append(f"| `{entry.key}` | {json.dumps(entry.value)} | {limits} | {entry.meaning} |")
    return "\n".join(lines)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    print(table(arguments.prefix))
    return 0
