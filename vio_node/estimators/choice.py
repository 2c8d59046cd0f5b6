"""The estimators that the settings can name, and which sensors each can take."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

from vio_node.errors import InputError
from vio_node.estimators.interface import Estimator
from vio_node.estimators.sensor_channels import Aiding, datum_of
from vio_node.estimators.start import Start
from vio_node.geometry.rig import ImuRig
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import MAGNETIC_FUSIONS, MECHANISATIONS, Settings

# Named, not imported: only the node that runs one should wait for SciPy to load.
ESTIMATORS = {
    "ekf": "family:point_disparity",
    "ekf-inverse-depth": "family:inverse_depth",
    "ekf-euclidean": "family:euclidean",
    "ekf-mono": "family:inverse_depth",
    "keyframe": "smoothing.screened:ScreenedWindow",
    "submap": "smoothing.submap:Submaps",
    "vo": "cloning.estimator:vision_only",
    "cloning": "cloning.estimator:cloning",
    "substitution": "cloning.estimator:substitution",
}
# Takes the first frame's stamp, the IMU's samples, and what is known already, if anything.
Starter = Callable[[int, ImuSamples, Start | None], Estimator[Any]]
_FOR_ODOMETRY = "cloning.estimator:OdometryFusion"


def check_estimator(settings: Settings) -> None:
    """Raise InputError if the estimator is unknown, or does not fit the other settings."""
    estimator = settings.estimator
    mechanisation = settings.filter.mechanisation
    if estimator not in ESTIMATORS:
        raise InputError(f"unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}")
    if mechanisation not in MECHANISATIONS:
        raise InputError(f"unknown filter.mechanisation {mechanisation!r}; choose from {', '.join(MECHANISATIONS)}")
    if mechanisation != "composed" and estimator == "ekf":
        raise InputError(
            f"filter.mechanisation {mechanisation} needs ekf-inverse-depth or ekf-euclidean: the landmarks of ekf "
            "exist only in the latest camera"
        )
    if settings.topics.mono and estimator not in ("ekf-mono", "submap"):
        raise InputError(f"topics.mono leaves {estimator} without its second camera; use ekf-mono")
    if settings.topics.odometry and (estimator != "cloning" or settings.map.wanted()):
        raise InputError("topics.odometry needs the estimator cloning, and gives the mapper no images")
    _check_sensors(settings)
    _check_fusion(settings)
    if not settings.topics.inertial and (estimator != "vo" or settings.magnetometer.use):
        raise InputError("without the IMU only the estimator vo runs, and it can use no magnetometer")


def _check_fusion(settings: Settings) -> None:
    fusion = settings.magnetometer.fusion
    if fusion not in MAGNETIC_FUSIONS:
        raise InputError(f"unknown magnetometer.fusion {fusion!r}; choose from {', '.join(MAGNETIC_FUSIONS)}")
    if fusion != "compass" and settings.estimator != "cloning":
        raise InputError(f"magnetometer.fusion {fusion} needs the estimator cloning")


def _check_sensors(settings: Settings) -> None:
    topics = settings.topics
    estimator = settings.estimator
    aided = bool(topics.wheels or topics.gnss)
    if aided and not estimator.startswith("ekf"):
        raise InputError(f"the estimator {estimator} takes neither wheels nor GNSS; use ekf")
    if len(topics.per_camera()) > 1 and estimator != "ekf":
        raise InputError(f"the estimator {estimator} takes one camera only; use ekf")
    if topics.depth and topics.mono:
        raise InputError(f"the estimator {estimator} is set to use no depth; use ekf, keyframe or vo")
    if not topics.cameras and (not aided or estimator != "ekf" or settings.map.wanted() or topics.pairs):
        raise InputError("without cameras only the estimator ekf runs, on wheels or GNSS, and it makes no map")
    datum_of(settings.gnss)


def starter_of(rig: ImuRig, settings: Settings, aiding: Aiding | None = None) -> Starter:
    """What starts the chosen estimator."""
    check_estimator(settings)
    name = _FOR_ODOMETRY if settings.topics.odometry else ESTIMATORS[settings.estimator]
    factory = pkgutil.resolve_name(f"vio_node.estimators.{name}")
    if aiding is None or not aiding.is_used:
        return partial(factory, rig, settings)
    if not settings.estimator.startswith("ekf"):
        raise InputError(f"the estimator {settings.estimator} takes no further sensors; use ekf")
    return partial(factory, rig, settings, aiding=aiding)
