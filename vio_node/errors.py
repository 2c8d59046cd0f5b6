"""The error for anything that the user, not the program, has to put right."""

from __future__ import annotations

import importlib
from types import ModuleType

BAD_INPUT = 2  # the exit status


class InputError(ValueError):
    """Bad input. The message names the file, topic or setting and the cause."""


class IncompleteError(InputError):
    """A recording is sound, but lacks a sensor or a calibration."""


class OneCameraError(IncompleteError):
    """The right camera is what is lacking."""

    def __init__(self, cause: str, depth: str = "") -> None:
        advice = f"--depth {depth}" if depth else "--estimator ekf-mono"
        super().__init__(f"{cause}. With a single camera, use {advice}")


class NoCameraError(IncompleteError):
    """A recording has no images at all."""


class ImageSizeError(InputError):
    """A calibration file leaves the images' size open, and it is not known yet."""

    def __init__(self, source: str) -> None:
        super().__init__(f"{source}: does not say at which size the images come; set topics.image_size, as to 1280x720")


def require(module: str, purpose: str, package: str = "") -> ModuleType:
    """Import a package that the live nodes do without, or say what needs it. `package` is its name for pip."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise InputError(
            f"{purpose} needs the Python package {package}; docs/running.md says how to install it"
        ) from error
