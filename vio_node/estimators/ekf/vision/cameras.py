"""All of the filter's cameras, which share its landmarks' slots. There may be none."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf import readout
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm
from vio_node.estimators.ekf.mechanisation import MECHANISATION_TYPES
from vio_node.estimators.ekf.standstill import MAX_SPEED_SIGMA
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.estimators.ekf.vision.camera import FilterCamera, FrameUpdate
from vio_node.estimators.interface import Landmarks, OtherCamera
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.estimators.vision.arbitration import Evidence
from vio_node.estimators.vision.exposure_clock import Exposure
from vio_node.estimators.vision.movers import PROOF_S
from vio_node.geometry.intrinsics import IntrinsicsCorrection, ShutterMotion
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.samples import SECOND_NS, nanoseconds
from vio_node.settings import FilterSettings
from vio_node.tracking.features import StereoFeatures

# A camera that has sent nothing for this long gives up its slots, and the next one's frames give the estimates.
SILENT_CAMERA_NS = SECOND_NS // 5
LONG_COAST_NS = 2 * SECOND_NS
MAX_DRIFT = 0.3  # m/s²: an IMU alone loses its velocity no faster than with a tilt that is 2° off


class FilterCameras:
    """The stages of a frame's update with its features. `model` is the first camera's mechanisation."""

    def __init__(
        self, state: FilterState, form: LandmarkForm, rig: ImuRig, settings: FilterSettings, start: Start, frame_ns: int
    ) -> None:
        rigs = rig.cameras if isinstance(rig, Rig) else ()
        baselines_m = [each.baseline_m or NOMINAL_BASELINE_M for each in rigs] or [NOMINAL_BASELINE_M]
        mechanisation = MECHANISATION_TYPES[settings.mechanisation]
        models = [mechanisation(form, each, blocks) for each, blocks in zip(baselines_m, state.cameras, strict=True)]
        intrinsics = list(map(IntrinsicsCorrection, rigs, baselines_m))
        self.each = [FilterCamera(each, models[k], settings, start, intrinsics) for k, each in enumerate(rigs)]
        self.model = models[0]
        self.tracking: set[int] = set()  # the cameras whose last frame confirmed the pose
        self.last_update: FrameUpdate | None = None
        self._state = state
        self._settings = settings
        self._started_ns = frame_ns
        self._frame_ns = frame_ns
        self._unsure_ns = frame_ns  # when a further camera last found the velocity unsure
        self._confirmed_ns: int | None = None  # when the whole view last bore the velocity out

    def hold_back(self, features: StereoFeatures, tracked_ns: int | None) -> bool:
        """Leave out a further camera's frame while the first finds the velocity and the tilt. Returns whether it did.

        Any camera's frame moves all landmarks by the predicted motion, which cannot be undone. If that motion is
        unsure, the first camera's update can then neither be iterated nor reject movers.
        `tracked_ns` is when vision last tracked.
        """
        state = self._state
        if not features.camera or (state.ids_of(state.cameras[features.camera]) != FREE_SLOT).any():
            return False
        if state.sigma(state.velocity).max() > MAX_SPEED_SIGMA:
            self._unsure_ns = features.stamp_ns
        was_unsure = features.stamp_ns - self._unsure_ns < nanoseconds(PROOF_S)
        is_tracking = features.stamp_ns - (tracked_ns or self._started_ns) <= SILENT_CAMERA_NS
        is_held = was_unsure and is_tracking and not self._is_silent(self.each[0])
        if is_held:
            self.last_update = None
        return is_held

    def begin(self, features: StereoFeatures) -> Exposure:
        """Do what a frame allows before the prediction. Returns when it was exposed."""
        self._frame_ns = features.stamp_ns
        if not self.each:
            return Exposure(features.stamp_ns)
        camera = self.each[features.camera]
        camera.level_rows(self._state, features)
        return camera.clock.add(features.stamp_ns)

    def update(self, features: StereoFeatures, motion: ShutterMotion, evidence: Evidence) -> FrameUpdate:
        """Update a predicted state with a frame's features."""
        self.last_update = self.each[features.camera].update(self._state, features, motion, evidence)
        self.tracking = {number for number in self.tracking if not self._is_silent(self.each[number])}
        self.tracking.discard(features.camera)
        if self.last_update.outcome.tracking:
            self.tracking.add(features.camera)
        return self.last_update

    def settle(self, updated: int) -> None:
        """Move every camera's landmarks on, and let go of those that are lost."""
        state = self._state
        leaving = state.ids == FREE_SLOT
        for number, camera in reversed(list(enumerate(self.each))):
            if number == updated and self.last_update is not None:
                leaving |= (state.owners == number) & ~self.last_update.staying
            else:
                camera.follow_step(state)
                leaving |= (state.owners == number) & self._is_silent(camera)
            if number:
                camera.model.carry_landmarks(state)
        self.model.settle(state)
        state.release(leaving)

    def admit(self, number: int) -> None:
        """Fill a camera's share of the slots with new landmarks."""
        update = self.last_update
        if update is None:
            return
        state = self._state
        camera = self.each[number]
        usable = [0 if self._is_silent(each) else each.usable for each in self.each]
        allowance = share_slots(len(state.ids), usable)[number]
        owned = state.ids_of(camera.blocks) != FREE_SLOT
        state.release(owned & (np.cumsum(owned) > allowance))
        camera.admission.admit(state, update.view, update.classes, update.recalibrated, allowance)

    def reconsider(self, number: int, evidence: Evidence, tracked_ns: int | None) -> None:
        """If what seems to move is the world, the filter has followed a mover. Then it finds its velocity anew."""
        update = self.last_update
        if update is None or update.consensus is None:
            return
        if update.consensus.confirms(update.view.seen.ids, update.classes):
            self._confirmed_ns = self._frame_ns
        if evidence.borne_out or not self._may_be_off_by(update.consensus.speed):
            return
        has_coasted = not self.tracking and self._frame_ns - (tracked_ns or self._started_ns) > LONG_COAST_NS
        if not update.consensus.outvotes(update.view.seen.ids, update.classes, has_coasted):
            return
        state = self._state
        state.release(state.ids != FREE_SLOT)
        tilt = state.attitude.indices[:2]
        state.P[tilt, tilt] += np.radians(self._settings.tilt_sigma_deg) ** 2
        state.P[state.velocity.indices, state.velocity.indices] += self._settings.speed_sigma**2
        for camera in self.each:
            camera.records.forget()
        self.each[number].records.bar(update.consensus.outliers)

    def _may_be_off_by(self, speed: float) -> bool:
        """The side of a long lorry spans many depths too. But no IMU drifts to a lorry's speed in seconds."""
        return self._confirmed_ns is None or speed < MAX_DRIFT * (self._frame_ns - self._confirmed_ns) / SECOND_NS

    def leads(self, number: int) -> bool:
        """Whether this is the first camera that is alive."""
        return all(map(self._is_silent, self.each[:number]))

    def landmarks_of(self, number: int, T_world_imu: Pose) -> Landmarks:
        """A camera's landmarks in the world."""
        if not self.each:
            return Landmarks.empty()
        camera = self.each[number]
        return readout.placed_landmarks(self._state, camera.model, T_world_imu @ camera.blocks.T_imu_camera)

    def others(self, T_world_imu: Pose) -> tuple[OtherCamera, ...]:
        """The calibration and the landmarks of each camera but the first."""
        return tuple(
            OtherCamera(readout.online_calibration(self._state, blocks), self.landmarks_of(blocks.number, T_world_imu))
            for blocks in self._state.cameras[1:]
        )

    def _is_silent(self, camera: FilterCamera) -> bool:
        return self._frame_ns - (self._started_ns if camera.frame_ns is None else camera.frame_ns) > SILENT_CAMERA_NS


def share_slots(slots: int, usable: list[int]) -> list[int]:
    """How many slots each camera may hold, given its usable features: an even share, and what the others leave."""
    even = slots // len(usable)
    claims = [min(count, even) for count in usable]
    return [slots - (sum(claims) - claim) for claim in claims]
