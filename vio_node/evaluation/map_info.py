"""What a saved map holds, in words and as a sketch for a terminal."""

from __future__ import annotations

from datetime import datetime, timezone

import numpy as np

from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.occupancy.floor_plan import FREE, OCCUPIED, FloorPlan
from vio_node.mapping.store.atlas import Atlas
from vio_node.settings import MapSettings

SKETCH_COLUMNS = 78
SKETCH_ROWS = 30
# Stamps before the year 2000 count from a boot, and are no dates.
_EARLIEST_DATE_NS = 946_684_800 * SECOND_NS
MAX_LISTED_PARTS = 10


def describe(atlas: Atlas) -> list[str]:
    """One line for each of a map's facts."""
    parts = atlas.parts()
    counts = np.bincount(parts[atlas.landmarks["anchor"]], minlength=parts.max() + 1)
    positions = atlas.nodes["t"][parts == 0]
    ranges = zip("xyz", positions.min(axis=0), positions.max(axis=0), strict=True)
    loops = len(np.unique(atlas.loops()["loop"]))
    lines = [
        f"Size: {len(atlas.places)} places, {len(atlas.landmarks)} landmarks, {loops} loops",
        f"Stale: {np.count_nonzero(atlas.landmarks['misses'])} landmarks were missed on their last visit",
        "Path: " + ", ".join(f"{axis} from {low:.1f} to {high:.1f} m" for axis, low, high in ranges),
        f"Parts: {len(counts)}",
    ]
    if len(counts) > 1:
        lines[-1] += (
            f", with {', '.join(map(str, counts[:MAX_LISTED_PARTS]))} landmarks. Only the first is in the map's frame"
        )
    focal_px = np.median(atlas.focal_lengths_px(slice(None)))
    lines += [f"Rig: {rig}" for rig in atlas.rigs or [f"not recorded; focal length {focal_px:.0f} px"]]
    stamps_ns = atlas.nodes["frame_ns"][atlas.nodes["frame_ns"] > _EARLIEST_DATE_NS]
    dates = [date_of(stamp / SECOND_NS) for stamp in (stamps_ns.min(), stamps_ns.max())] if len(stamps_ns) else []
    lines.append(f"Recorded: {' to '.join(dates) or 'by a clock that tells no date'}")
    if (earth := atlas.earth) is None:
        return [*lines, "On the Earth: unknown"]
    origin = earth.origin
    return [
        *lines,
        f"On the Earth: the origin is at {origin.latitude_deg:.7f}°, {origin.longitude_deg:.7f}°, "
        f"{origin.height_m:.1f} m, and x points {np.degrees(earth.heading_rad):.1f}° to the left of east",
    ]


def date_of(seconds: float) -> str:
    """A Unix time, to the minute."""
    return datetime.fromtimestamp(seconds, timezone.utc).strftime("%Y-%m-%d %H:%M UTC")


def sketch(atlas: Atlas) -> list[str]:
    """The floor plan from above, with x to the right, and a last line that explains it."""
    plan = FloorPlan.of(atlas, atlas.cells, MapSettings())
    height, width = plan.cells.shape
    # A character is twice as high as it is wide.
    cells_across = max(width / SKETCH_COLUMNS, height / (2 * SKETCH_ROWS), 1.0)
    size = np.array([2 * cells_across, cells_across])
    picture = np.full((SKETCH_ROWS + 1, SKETCH_COLUMNS + 1), " ")
    path = (atlas.nodes["t"][atlas.parts() == 0, :2] - plan.origin)[:, ::-1] / plan.resolution_m
    path = path[((path >= 0) & (path < (height, width))).all(axis=1)]
    for mark, places in (
        (".", np.argwhere(plan.cells == FREE)),
        ("#", np.argwhere(plan.cells == OCCUPIED)),
        ("o", path),
    ):
        rows, columns = (places / size).astype(int).T
        picture[rows, columns] = mark
    drawing = "\n".join("".join(row).rstrip() for row in picture[::-1]).strip("\n")
    return [drawing, f"# obstacle   . free   o place.   A character is {cells_across * plan.resolution_m:.2f} m wide."]
