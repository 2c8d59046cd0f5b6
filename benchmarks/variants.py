"""A second version of each field scene: another world, the mirrored route, and other rigs and calibration errors."""

from __future__ import annotations

from typing import Any

_ERRORS = ("focal", "centre_px", "disparity_px", "baseline", "mount_deg", "stamp_lag")
# The seed, the rig and the calibration's errors.
_VARIANTS = {
    "warehouse": (11, "medium", (-0.004, 1.5, -0.12, -0.006, 0.8, -0.015)),
    "street": (12, "rolling", (0.005, 1.0, 0.1, -0.005, 0.5, -0.02)),
    "park": (13, "medium", (-0.005, 1.5, -0.15, 0.007, 0.8, 0.025)),
    "mine": (14, "rolling", (0.004, 1.5, -0.1, -0.004, 1.0, 0.01)),
    "survey": (15, "narrow", (-0.003, 1.5, -0.1, -0.005, 0.5, -0.008)),
}


def vary(name: str, scene: dict[str, Any]) -> None:
    """Change a scene's description into that of its variant."""
    seed, rig, errors = _VARIANTS[name]
    scene.update(seed=seed, rig=rig, calibration_error=dict(zip(_ERRORS, errors, strict=True)))
    for leg in scene["motion"]["legs"]:
        leg[2] = -leg[2]
    # What is placed by hand must keep clear of the mirrored route.
    for thing in scene["world"]["things"]:
        if thing["name"] == "pallet":
            thing.update(velocity=[0, -0.4], ahead=1.5)
            thing["parts"][0]["size"][2] = 1.8
        if thing["name"] == "lorry":
            thing["beside"] = -thing["beside"]
