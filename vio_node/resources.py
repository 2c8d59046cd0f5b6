"""The files of config/, wherever the package is installed."""

from __future__ import annotations

from pathlib import Path


def config_file(name: str) -> Path:
    """The path of a file that the package ships in config/."""
    package = Path(__file__).resolve().parent
    installed = package / "config" / name
    return installed if installed.exists() else package.parent / "config" / name
