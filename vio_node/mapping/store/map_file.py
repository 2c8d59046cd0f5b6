"""Maps on disk: a NumPy archive of the atlas's tables, with no pickle in it."""

from __future__ import annotations

import io
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array, squared_norm, transposed
from vio_node.geometry.geodesy import Datum
from vio_node.io.files import blaming, make_folder, new_file
from vio_node.mapping.occupancy.log_odds import TILE
from vio_node.mapping.store.atlas import CELL, EDGE, LANDMARK, NODE, Atlas, Cells, EarthAnchor
from vio_node.settings import MapSettings

FORMAT_VERSION = 3
MAX_BYTES = 2 * 2**30
MAX_MAGNITUDE = 1e12
_VERSION = "vio_node_map_format"
_TABLES = {"nodes": NODE, "edges": EDGE, "landmarks": LANDMARK}
# Format 1 has no cells, and lacks these columns. Zero is right for each.
_ADDED_COLUMNS = ("head", "scanned", "misses")
MAX_RIGS = 1000
MAX_CELL_NUMBER = 2**24
MAX_TILES = 20_000  # 0.8 km² at the usual resolution
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, MemoryError, RuntimeError, OSError)


def write_map(path: Path, atlas: Atlas) -> None:
    """Save a map, whole or not at all. An empty one is refused."""
    if not len(atlas.landmarks):
        raise InputError(f"{path}: is not written, as the map is still empty")
    check_target(path)
    tables = {name: getattr(atlas, name).rows for name in _TABLES}
    tables |= {"cells": atlas.cells.rows, "cell_side_m": np.array(float(atlas.cells.side_m))}
    earth = () if atlas.earth is None else (*astuple(atlas.earth.origin), atlas.earth.heading_rad)
    tables |= {"rigs": np.array(atlas.rigs[-MAX_RIGS:], "<U200"), "earth": np.array(earth, float)}
    with new_file(path) as file:
        np.savez(file, **{_VERSION: np.array(FORMAT_VERSION), **tables})


def check_target(path: Path) -> None:
    """Raise InputError unless a map can be saved at this path, whose folder is made if need be."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file, so a map cannot be saved there")
    make_folder(path.parent)


def starting_map(settings: MapSettings) -> Atlas:
    """The map that the settings name, or an empty one. Also refuses a place to save at, before it is too late."""
    if not (settings.extend or settings.load):
        raise InputError("map.extend is off, but there is no map to localise in: give one to load")
    path = Path(settings.load).expanduser()
    # So the same command line serves the first day, on which the map is made.
    is_first_day = settings.extend and settings.load == settings.save and not os.path.lexists(path)
    atlas = read_map(path) if settings.load and not is_first_day else Atlas()
    if settings.save:
        check_target(Path(settings.save).expanduser())
    return atlas


def read_map(path: Path) -> Atlas:
    """Load a map and check it. Raises InputError if it is damaged or of a later format."""
    with blaming(path):
        path.stat()
        if not path.is_file():
            raise InputError(f"{path}: is not a regular file")
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                raise InputError(f"{path}: is not a vio_node map")
    try:
        with zipfile.ZipFile(path) as archive:
            tables, rest = _contents(archive, path)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: the map is cut off or corrupt ({str(error)[:80]})") from error
    if flaw := _flaw(*tables) or _flaw_of_cells(rest.cells):
        raise InputError(f"{path}: the map is corrupt: {flaw}")
    return Atlas(*tables).described_as(rest)


def _contents(archive: zipfile.ZipFile, path: Path) -> tuple[list[Array], Atlas]:
    """The three tables, not yet checked, and an empty atlas with all the rest."""

    def member(name: str) -> Array:
        # Reading a member whole checks its checksum before any of it is parsed.
        return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_BYTES // 2**30} GiB for a map")
    if f"{_VERSION}.npy" not in archive.namelist():
        raise InputError(f"{path}: is not a vio_node map")
    version = member(_VERSION)
    if version.shape or version.dtype.kind != "i" or version < 1:
        raise ValueError("its version is no positive number")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has map format {version}, which is newer than {FORMAT_VERSION}; update vio_node")
    absent = _ADDED_COLUMNS if version == 1 else ()
    tables = [_with_all_columns(member(name), name, kind, absent) for name, kind in _TABLES.items()]
    rest = Atlas()
    if version >= 2:
        side_m = member("cell_side_m")
        if side_m.shape or side_m.dtype.kind != "f":
            raise ValueError("its cells' side is no number")
        rest.cells = Cells(_with_all_columns(member("cells"), "cells", CELL, ()), float(side_m))
    if version >= 3:
        rest.rigs, rest.earth = _rigs_and_earth(member)
    return tables, rest


def _rigs_and_earth(member: Callable[[str], Array]) -> tuple[tuple[str, ...], EarthAnchor | None]:
    rigs = member("rigs")
    earth = member("earth")
    if rigs.ndim != 1 or rigs.dtype != "<U200" or len(rigs) > MAX_RIGS or not all(map(str.isprintable, rigs.tolist())):
        raise ValueError("its rigs are no lines of text")
    if earth.shape == (0,):
        return tuple(rigs.tolist()), None
    if earth.shape != (4,) or earth.dtype.kind != "f" or not (abs(earth) <= (90, 360, 1e6, 7)).all():
        raise ValueError("its place is none on the Earth")
    *origin, heading_rad = earth.tolist()
    return tuple(rigs.tolist()), EarthAnchor(Datum(*origin), heading_rad)


def _with_all_columns(table: Array, name: str, kind: np.dtype, absent: Sequence[str]) -> Array:
    stored = [column for column in kind.names or () if column not in absent]
    if table.dtype != np.dtype([(column, kind[column]) for column in stored]) or table.ndim != 1:
        raise ValueError(f"its {name} have the wrong columns")
    if table.dtype == kind:
        return table
    whole = np.zeros(len(table), kind)
    for column in stored:
        whole[column] = table[column]
    return whole


def _flaw_of_cells(cells: Cells) -> str:
    rows = cells.rows
    if not len(rows):
        return ""
    if not (0.001 <= cells.side_m <= 100 and np.isfinite(rows["evidence"]).all()):
        return "a cell's side or evidence is out of range"
    places = np.column_stack([rows["column"], rows["row"]]).astype(np.int64)
    if abs(places).max() > MAX_CELL_NUMBER or len(np.unique(places // TILE @ [1, 2**32])) > MAX_TILES:
        return "the cells lie too far apart"
    return ""


def _flaw(nodes: Array, edges: Array, landmarks: Array) -> str:
    for table in (nodes, edges, landmarks):
        for column in table.dtype.names or ():
            if table[column].dtype.kind == "f" and not (abs(table[column]) < MAX_MAGNITUDE).all():
                return f"a {column} is not finite"
    turns = np.concatenate([nodes["R"], edges["R"]])
    anchors = landmarks["anchor"]
    checks = {
        "it has no landmarks": len(landmarks) > 0,
        "an edge joins nodes that it lacks": (
            (edges["a"] >= 0) & (edges["a"] < edges["b"]) & (edges["b"] < len(nodes))
        ).all(),
        "a loop's number is out of range": ((edges["loop"] >= 0) & (edges["loop"] < 2**31)).all(),
        "the landmarks' anchors are out of order": (np.diff(anchors, prepend=0, append=len(nodes) - 1) >= 0).all(),
        "a rotation is none": (abs(turns @ transposed(turns) - np.eye(3)) < 1e-6).all()
        and (np.linalg.det(turns) > 0).all(),
        "a direction of gravity is no unit vector": (abs(squared_norm(nodes["up"]) - 1) < 1e-6).all(),
        "a landmark is behind its camera": (landmarks["position"][:, 2] > 0).all(),
        "a variance is not positive": (nodes["tilt_variance"] > 0).all()
        and all((np.linalg.eigvalsh(table["covariance"]) > 0).all() for table in (edges, landmarks)),
    }
    return next((flaw for flaw, sound in checks.items() if not sound), "")
