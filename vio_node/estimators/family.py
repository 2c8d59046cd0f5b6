"""The filters that `--estimator` names, and how those start that cannot start by themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from vio_node.estimators.ekf.euclidean import Euclidean
from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.forms import Form
from vio_node.estimators.ekf.inverse_depth import InverseDepth
from vio_node.estimators.ekf.point_disparity import PointDisparity
from vio_node.estimators.interface import Estimate, Estimator
from vio_node.estimators.smoothing.submap import Submaps
from vio_node.estimators.start import Start
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

ALIGNMENT_NS = 3 * SECOND_NS


class Handover:
    """One estimator runs until it gives an estimate at or after `due_ns`. A filter goes on from that."""

    def __init__(self, first: Estimator, due_ns: int, second: Callable[[int, ImuSamples, Start], Filter]) -> None:
        self._estimator, self._due_ns, self._second = first, due_ns, second

    def imu_needed_until(self, frame_ns: int) -> int:
        return self._estimator.imu_needed_until(frame_ns)

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        self._estimator.place(T_world_imu, covariance)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        estimate = self._estimator.step(features, imu)
        if estimate is not None and features.stamp_ns >= self._due_ns:
            self._estimator, self._due_ns = self._second(features.stamp_ns, imu, Start.after(estimate)), 2**63
            self._estimator.step(features, imu)
        return estimate


def start_filter(form: Form, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples) -> Estimator:
    """A filter cannot undo a wrong first scale, so with one camera a small optimisation finds that first.

    And a strapdown frame that stays put cannot take the large corrections of the first seconds.
    """
    wanted = partial(Filter, form, rig, settings)
    if not rig.is_stereo:
        return Handover(Submaps(rig, settings, frame_ns, imu), frame_ns, wanted)
    if settings.filter.mechanisation == "composed":
        return wanted(frame_ns, imu)
    composed = replace(settings, filter=replace(settings.filter, mechanisation="composed"))
    return Handover(Filter(form, rig, composed, frame_ns, imu), frame_ns + ALIGNMENT_NS, wanted)


point_disparity = partial(start_filter, PointDisparity())
inverse_depth = partial(start_filter, InverseDepth())
euclidean = partial(start_filter, Euclidean())
