"""The filters that `--estimator` names, and how those start that cannot start by themselves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.hindsight import Hindsight
from vio_node.estimators.ekf.landmarks.euclidean import Euclidean
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm
from vio_node.estimators.ekf.landmarks.inverse_depth import InverseDepth
from vio_node.estimators.ekf.landmarks.point_disparity import PointDisparity
from vio_node.estimators.interface import Estimate, Estimator, OnlineCalibration
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.sensor_channels import Channel
from vio_node.estimators.smoothing.submap import Submaps
from vio_node.estimators.start import Start
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

ALIGNMENT_NS = 3 * SECOND_NS


class Handover:
    """One estimator runs until it gives an estimate at or after `due_ns`. The filter that `second` makes goes on."""

    def __init__(
        self,
        first: Estimator[StereoFeatures],
        due_ns: int,
        second: Callable[[int, ImuSamples, Start], Filter],
        given: OnlineCalibration | None = None,
    ) -> None:
        """`given` has the intrinsics and the misalignment, if the first estimator knows nothing of them."""
        self._given = given
        self._estimator = first
        self._due_ns = due_ns
        self._second = second
        self._handed_over = False

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return self._estimator.imu_needed_until(frame_ns)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading of whichever estimator is running."""
        self._estimator.reset_pose(pose_reset)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame. At the handover both estimators take it, and the first one's estimate counts."""
        estimate = self._estimator.step(features, imu)
        if estimate is not None and not self._handed_over and features.stamp_ns >= self._due_ns:
            self._estimator = self._second(features.stamp_ns, imu, Start.after(estimate, self._given))
            self._estimator.step(features, imu)
            self._handed_over = True
        return estimate


def start_filter(
    form: LandmarkForm,
    rig: ImuRig,
    settings: Settings,
    frame_ns: int,
    imu: ImuSamples,
    start: Start | None = None,
    channels: Sequence[Channel] = (),
) -> Estimator[StereoFeatures]:
    """A filter with this landmark form, behind another estimator where it needs one to start."""
    wanted = partial(Filter, form, rig, settings, channels=channels)
    if isinstance(rig, Rig) and not rig.is_stereo:
        # A filter cannot undo a wrong first scale, so a small optimisation finds that first.
        start = start or Start.level(rig, settings, frame_ns, imu)
        return Handover(Submaps(rig, settings, frame_ns, imu, start), frame_ns, wanted, start.calibration)
    if settings.filter.mechanisation == "composed":
        return Hindsight(partial(wanted, frame_ns, imu, start), frame_ns)
    # A strapdown frame that stays put cannot take the large corrections of the first seconds.
    composed = replace(settings, filter=replace(settings.filter, mechanisation="composed"))
    return Handover(Filter(form, rig, composed, frame_ns, imu, start, channels), frame_ns + ALIGNMENT_NS, wanted)


point_disparity = partial(start_filter, PointDisparity())
inverse_depth = partial(start_filter, InverseDepth())
euclidean = partial(start_filter, Euclidean())
