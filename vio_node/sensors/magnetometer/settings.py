"""The magnetometer's settings."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.setting_field import setting

FUSIONS = ("compass", "update", "gate")


@dataclass(frozen=True)
class MagnetometerSettings:
    """`magnetometer.*`: the heading."""

    use: bool = setting(
        False, "Turn the output to east-north-up. Implied by `topics.mag`, `cloning` and `substitution`."
    )
    fusion: str = setting("compass", "[How](cloning.md#heading): compass; or, inside `cloning`, update or gate.")
    declination_deg: float = setting(0.0, "How far magnetic north is east of true north.", -180.0, 180.0)
    calibration: str = setting("", "The file that `vio calibrate --magnetometer` writes.")
