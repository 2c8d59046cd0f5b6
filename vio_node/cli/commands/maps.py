"""Look into saved maps, and export, merge or prune them.

It needs no recording and no ROS. A file that is replaced stays beside the new one.

  vio map info site.viomap
  vio map export site.viomap --out nav2_map
  vio map merge east.viomap west.viomap --out site.viomap
  vio map prune site.viomap --region 2 -1 6 3 --out site.viomap
"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from vio_node.cli import options
from vio_node.errors import InputError
from vio_node.evaluation import map_info
from vio_node.io.text.parameters import checked_settings
from vio_node.mapping.merging.merge import merge
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.export import export_atlas
from vio_node.mapping.store.map_file import read_map
from vio_node.mapping.store.pruning import with_landmarks, with_nodes, without_region
from vio_node.mapping.store.saver import KeptMap, MapSaver

NAME = "map"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    parsers = {}
    for name, action in (("info", _info), ("export", _export), ("merge", _merge), ("prune", _prune)):
        parsers[name] = actions.add_parser(name, help=action.__doc__, description=action.__doc__)
        parsers[name].add_argument("files", type=Path, nargs="+" if action is _merge else 1, metavar="FILE")
        parsers[name].set_defaults(action=action)
    options.add_out(parsers["export"])
    options.add_changes(parsers["export"])
    for name in ("merge", "prune"):
        parsers[name].add_argument("--out", type=Path, required=True, metavar="FILE", help="the new map")
    prune = parsers["prune"]
    prune.add_argument("--unjoined", action="store_true", help="the parts that are not joined to it (the default)")
    prune.add_argument("--stale", action="store_true", help="the landmarks that were missed on their last visit")
    prune.add_argument(
        "--region",
        type=options.between(-1e9, 1e9),
        nargs=4,
        action="append",
        default=[],
        metavar=("X0", "Y0", "X1", "Y1"),
        help="the landmarks and the floor plan between two corners, in metres",
    )


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    arguments.action(arguments)
    return 0


def _info(arguments: Namespace) -> None:
    """Tell a map's size, parts, rigs and dates, and draw it."""
    (file,) = arguments.files
    atlas = read_map(file)
    status = file.stat()
    print(f"File: {file}, {status.st_size / 2**20:.1f} MiB, saved {map_info.date_of(status.st_mtime)}")
    print(*map_info.describe(atlas), "", *map_info.sketch(atlas), sep="\n")


def _export(arguments: Namespace) -> None:
    """Write a map's floor plan for Nav2's map server, and its cloud."""
    atlas = read_map(arguments.files[0])
    export_atlas(atlas, atlas.cells, arguments.out, checked_settings(options.values_of(arguments)).map)
    print(f"Wrote map.yaml, map.pgm and map.ply into {arguments.out}")


def _merge(arguments: Namespace) -> None:
    """Join maps that overlap. The new one has the first one's frame."""
    maps = {str(file): read_map(file) for file in arguments.files}
    if len(maps) < 2:
        raise InputError(f"{arguments.files[0]}: merging takes two or more different files")
    _save(merge(maps), arguments)


def _prune(arguments: Namespace) -> None:
    """Take unjoined parts, a region or stale landmarks out of a map."""
    atlas = read_map(arguments.files[0])
    before = len(atlas.landmarks)
    if arguments.unjoined or not (arguments.stale or arguments.region):
        atlas = with_nodes(atlas, atlas.parts() == 0)
    if arguments.stale:
        atlas = with_landmarks(atlas, atlas.landmarks["misses"] == 0)
    for corners in arguments.region:
        atlas = without_region(atlas, np.reshape(corners, (2, 2)))
    if not len(atlas.landmarks):
        raise InputError(f"{arguments.files[0]}: nothing of it would be left")
    print(f"Took out {before - len(atlas.landmarks)} of {before} landmarks.")
    _save(atlas, arguments)


def _save(atlas: Atlas, arguments: Namespace) -> None:
    saver = MapSaver()
    for file in arguments.files:
        saver.note_ancestor(file)
    for note in saver.save(arguments.out, KeptMap(atlas, Atlas())):
        print(f"note: {note}", file=sys.stderr)
    print(f"{arguments.out}: {len(atlas.places)} places, {len(atlas.landmarks)} landmarks")
