"""The receiver's settings."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.setting_field import setting


@dataclass(frozen=True)
class GnssSettings:
    """`gnss.*`: the receiver."""

    datum: str = setting("", "The origin of `map` as 'latitude longitude height'. Empty: the first fix.")
    sigma_m: float = setting(
        2.0, "The horizontal σ of a fix that states none. The vertical one is twice that.", 0.005, 100.0
    )
    wander_s: float = setting(60.0, "How long a receiver's error lasts.", 0.1, 3600.0)
