"""Saves maps so that none is lost: what a file held stays beside it, and so does what was never joined to the map."""

from __future__ import annotations

import itertools
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from vio_node.io.files import blaming, new_file, write_text
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import check_target, write_map

_NOTICE = "vio_node_format: 1\nThe map beside this file is unfinished. The next mapper to save there goes on from it.\n"


@dataclass(frozen=True)
class KeptMap:
    """A map, and the parts of a run that never met it."""

    joined: Atlas
    apart: Atlas


class MapSaver:
    """Knows the files that one running map has grown from."""

    def __init__(self) -> None:
        self._ancestors: set[tuple[int, ...]] = set()
        self._apart_files: dict[Path, Path] = {}

    def note_ancestor(self, path: Path) -> None:
        """The map has been read from this file, or written to it."""
        if path.is_file():
            self._ancestors.add(_identity(path))

    def grew_from(self, path: Path) -> bool:
        """Whether the map holds what this file now does."""
        return path.is_file() and _identity(path) in self._ancestors

    def save(self, path: Path, kept: KeptMap, finished: bool = True) -> list[str]:
        """Save a map. Returns what its owner should be told.

        Until a save is `finished`, a notice stands beside the file, so a mapper that is killed leaves that behind.
        """
        path = Path(os.path.realpath(path))
        check_target(path)
        notes = self._keep_old(path) if path.exists() and len(kept.joined.landmarks) else []
        write_map(path, kept.joined)
        self.note_ancestor(path)
        if finished:
            with blaming(path):
                _notice_of(path).unlink(missing_ok=True)
        else:
            write_text(_notice_of(path), _NOTICE)
        return notes + self._save_apart(path, kept.apart)

    def _keep_old(self, path: Path) -> list[str]:
        if not self.grew_from(path):
            old = unused_beside(path, "replaced")
            _copy(path, old)
            return [f"{path} held another map, which is now {old}"]
        # An unfinished one is only an earlier moment of this run, and must not push out the map from before it.
        if not was_cut_off(path):
            _copy(path, beside(path, "previous"))
        return []

    def _save_apart(self, path: Path, apart: Atlas) -> list[str]:
        file = self._apart_files.get(path)
        if not len(apart.landmarks):
            if file is not None:
                # It has been joined since.
                with blaming(file):
                    self._apart_files.pop(path).unlink(missing_ok=True)
            return []
        self._apart_files[path] = file or unused_beside(path, "unjoined")
        write_map(self._apart_files[path], apart)
        if file is not None:
            return []
        return [f"{len(apart.landmarks)} landmarks never met the map, and are kept in {self._apart_files[path]}"]


def was_cut_off(path: Path) -> bool:
    """Whether the map at this path is that of a mapper that has not come to its end."""
    return _notice_of(Path(os.path.realpath(path))).is_file() and path.is_file()


def beside(path: Path, label: str) -> Path:
    """site.LABEL.viomap, for site.viomap."""
    return path.with_name(f"{path.stem}.{label}{path.suffix}")


def unused_beside(path: Path, label: str) -> Path:
    """As `beside`, with a number after the label if that name is taken."""
    labels = itertools.chain([label], (f"{label}-{number}" for number in itertools.count(2)))
    return next(file for each in labels if not os.path.lexists(file := beside(path, each)))


def _notice_of(path: Path) -> Path:
    return path.with_name(path.name + ".unfinished")


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _copy(source: Path, target: Path) -> None:
    with blaming(source), source.open("rb") as old, new_file(target) as new:
        shutil.copyfileobj(old, new)
