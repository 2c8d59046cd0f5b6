"""Saves the map while it grows, and lets a mapper that was killed go on from there."""

from __future__ import annotations

from pathlib import Path

from vio_node.io.files import blaming, write_text
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import write_map

_NOTICE = "vio_node_format: 1\nThe map beside this file is unfinished. The next mapper to save there goes on from it.\n"


class Autosave:
    """A notice stands beside the map from the first save until the last, so a killed mapper leaves it behind."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._notice = path.with_name(path.name + ".unfinished")

    def was_cut_off(self) -> bool:
        """Whether the map at this path is that of a mapper that never came to its end."""
        return self._notice.is_file() and self.path.is_file()

    def save(self, atlas: Atlas) -> None:
        """Save the map as it now stands."""
        write_map(self.path, atlas)
        write_text(self._notice, _NOTICE)

    def finish(self) -> None:
        """The map has been saved for the last time."""
        with blaming(self._notice):
            self._notice.unlink(missing_ok=True)
