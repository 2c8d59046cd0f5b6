"""Depth images that are empty, or in the wrong unit."""

from __future__ import annotations

from collections import deque

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.arrays import Array
from vio_node.tracking.health import thinned

MIN_VALID_SHARE = 0.05
# No depth camera's usual range lies outside these, in metres.
PLAUSIBLE_M = (0.08, 60.0)
MIN_FRAMES = 10


class DepthChecks:
    """Keeps the median depth of each of the last frames; NaN for one that has next to none."""

    def __init__(self) -> None:
        self._medians_m: deque[float] = deque(maxlen=600)

    def add(self, depth: Array) -> None:
        """Take a frame's depth."""
        sparse = thinned(depth) * (1e-3 if depth.dtype == np.uint16 else 1.0)
        valid = sparse[np.isfinite(sparse) & (sparse > 0)]
        self._medians_m.append(float(np.median(valid)) if len(valid) > MIN_VALID_SHARE * sparse.size else np.nan)

    def findings(self) -> list[Finding]:
        """A finding if most frames lack depth, or if its usual value cannot be right."""
        medians_m = np.array(self._medians_m)
        if len(medians_m) < MIN_FRAMES:
            return []
        if np.isnan(medians_m).mean() > 0.5:
            evidence = f"{np.isnan(medians_m).sum()} of {len(medians_m)} frames have next to no depth."
            return [Finding("depth-empty", evidence, "switch the projector on, and keep the scene within range")]
        usual_m = float(np.nanmedian(medians_m))
        if PLAUSIBLE_M[0] < usual_m < PLAUSIBLE_M[1]:
            return []
        fix = (
            "set topics.depth_unit_m to the unit of the values: 0.001 for millimetres, 1 for metres. "
            "Without it, integers are taken for millimetres and floats for metres"
        )
        return [Finding("depth-units", f"The usual depth is {usual_m:.3g} m.", fix)]
