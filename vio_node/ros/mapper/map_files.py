"""The live mapper's files: which map it starts from, and where each is saved."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from vio_node.mapping.mapper import Mapper
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import read_map, starting_map
from vio_node.mapping.store.saver import MapSaver, unused_beside, was_cut_off
from vio_node.settings import MapSettings


class MapFiles:
    """`target` is where the running map is saved, now and then and at the end. None without `map.save`."""

    def __init__(self, settings: MapSettings, logger: Any) -> None:
        self._settings = settings
        self._logger = logger
        self._own_target = Path(settings.save).expanduser() if settings.save else None
        self._saver = MapSaver()
        self.target = self._own_target

    def first_map(self) -> Atlas:
        """The map that the settings name, or the one that a killed mapper has left."""
        if self.target is not None and was_cut_off(self.target):
            self._logger.warning(f"the last mapper was killed, so this one goes on from {self.target}")
            return self._taken(read_map(self.target), self.target)
        return self._taken(starting_map(self._settings), Path(self._settings.load).expanduser())

    def exchange(self, mapper: Mapper, path: Path) -> None:
        """Save the running map, and go on in the one in this file. If that is bad, nothing changes."""
        atlas = read_map(path)
        is_target = self.target is not None and self.target.exists() and self.target.samefile(path)
        if self.target is not None and len(mapper.atlas.landmarks) and not is_target:
            self.save(mapper, self.target)
        self._saver = MapSaver()
        mapper.load(self._taken(atlas, path))
        own = self._own_target
        if own is None or is_target:
            return
        self.target = own
        if own.exists() and not self._saver.grew_from(own):
            self.target = unused_beside(own, path.stem)
            self._logger.warning(f"{own} holds another map, so this one will be saved as {self.target}")

    def save(self, mapper: Mapper, path: Path, finished: bool = True) -> str:
        """Save the running map. Returns what was done."""
        kept = mapper.compact()
        notes = self._saver.save(path, kept, finished)
        for note in notes:
            self._logger.warning(note)
        return "; ".join([f"saved {len(kept.joined.landmarks)} landmarks in {path}", *notes])

    def _taken(self, atlas: Atlas, path: Path) -> Atlas:
        if len(atlas.nodes):
            self._saver.note_ancestor(path)
            self._logger.info(f"map loaded: {len(atlas.landmarks)} landmarks from {path}")
        return atlas
