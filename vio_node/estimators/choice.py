"""The estimators that the settings can name, and which sensors each can take."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from vio_node.errors import InputError
from vio_node.estimators.interface import Estimator
from vio_node.estimators.sensor_channels import Channel, fused_sensors
from vio_node.estimators.start import Start
from vio_node.geometry.rig import ImuRig
from vio_node.inertial.samples import ImuSamples
from vio_node.sensors import SENSORS
from vio_node.sensors.description import Stage
from vio_node.settings import MECHANISATIONS, Settings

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
    if not settings.topics.inertial and estimator != "vo":
        raise InputError("without the IMU only the estimator vo runs")


def _check_sensors(settings: Settings) -> None:
    topics = settings.topics
    estimator = settings.estimator
    for sensor in SENSORS:
        if sensor.validation:
            sensor.load(sensor.validation)(settings)
    in_filter = fused_sensors(settings, Stage.FILTER)
    if in_filter and not estimator.startswith("ekf"):
        raise InputError(f"the estimator {estimator} does not take topics.{in_filter[0].name}; use ekf")
    if len(topics.per_camera()) > 1 and estimator != "ekf":
        raise InputError(f"the estimator {estimator} takes one camera only; use ekf")
    if topics.depth and topics.mono:
        raise InputError(f"the estimator {estimator} is set to use no depth; use ekf, keyframe or vo")
    can_travel = any(sensor.measures_travel for sensor in in_filter)
    if not topics.cameras and (not can_travel or estimator != "ekf" or settings.map.wanted() or topics.pairs):
        raise InputError("without cameras only the estimator ekf runs, on wheels or GNSS, and it makes no map")


def starter_of(rig: ImuRig, settings: Settings, channels: Sequence[Channel] = ()) -> Starter:
    """What starts the chosen estimator, with the channels of the sensors that it fuses itself."""
    check_estimator(settings)
    name = _FOR_ODOMETRY if settings.topics.odometry else ESTIMATORS[settings.estimator]
    factory = pkgutil.resolve_name(f"vio_node.estimators.{name}")
    return partial(factory, rig, settings, channels=channels) if channels else partial(factory, rig, settings)
