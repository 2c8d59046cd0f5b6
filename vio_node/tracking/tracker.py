"""Stereo pairs in, features with stable ids out."""

from __future__ import annotations

import time

import cv2
import numpy as np

from vio_node.geometry.arrays import Array, sandwich, squared_norm
from vio_node.geometry.rectification import Rectifier
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import turn
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples
from vio_node.settings import TrackerSettings
from vio_node.tracking import temporal
from vio_node.tracking.detection import Detector
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import MISSING, Frame, Masks
from vio_node.tracking.health import LEFT, RIGHT, Watch
from vio_node.tracking.patches import UPRIGHT, Pyramid
from vio_node.tracking.patches_numpy import AREA, SIDE
from vio_node.tracking.recovery import Recovery
from vio_node.tracking.stereo import SEARCH_LEVEL, StereoMatcher
from vio_node.tracking.tracks import Tracks

MAX_NOISE_PX = 1.5
FIRST_MISFIT = 100.0  # a usual match leaves this many times the least residual
# After a longer pause, or when time runs backwards, tracking starts afresh.
MAX_STEP_NS = SECOND_NS
KEYFRAME_PERIOD_NS = 24 * SECOND_NS // 100
MIN_KEYFRAME_FEATURES = 10


def rectifiers(rig: Rig, settings: TrackerSettings, masks: Masks) -> tuple[Rectifier, Rectifier, int]:
    """Of both cameras at the size in which they are tracked, and how often that is halved."""
    left, right, halvings, R = rig.left, rig.right, 0, rig.T_imu_rectified.R
    while left.width > settings.max_width:
        left, right, halvings = left.halved(), right.halved(), halvings + 1
    pair = Rectifier(left, R.T @ rig.T_imu_left.R), Rectifier(right, R.T @ rig.T_imu_right.R)
    for rectifier, mask in zip(pair, masks, strict=True):
        if mask is not None:
            # No part of a patch may touch what is masked.
            hidden = (~mask[:: 2**halvings, :: 2**halvings]).astype(np.uint8)
            rectifier.exclude(cv2.dilate(hidden, np.ones((SIDE + 3, SIDE + 3), np.uint8)) > 0)
    return *pair, halvings


class StereoTracker:
    def __init__(self, rig: Rig, settings: TrackerSettings, masks: Masks = (None, None)) -> None:
        self._rig = rig
        self._settings = settings
        self._R_imu_rectified = rig.T_imu_rectified.R
        left, right, self.halvings = rectifiers(rig, settings, masks)
        self._rectifiers, self.focal_px = (left, right), left.focal_px
        self._watch, self._side = Watch(), LEFT  # features are followed in the right image only if the left is dead
        self._matcher = StereoMatcher(right, rig.baseline_m, settings)
        self._detectors = [Detector(side.usable_at_half_size(), settings.max_features) for side in (left, right)]
        self._next_id, self._recovery = 0, Recovery() if settings.recover else None
        self._imu = ImuHistory()
        self._previous: tuple[int, Pyramid] | None = None
        self._last_right = MISSING
        self._frames_since_detection = 0
        self._keyframe_ns = 0
        self.tracks = self._begin(np.empty((0, 2)), np.empty((0, AREA), np.float32))

    @property
    def image(self) -> Array:
        """The last image in which features were followed, at the size in which it was tracked."""
        assert self._previous is not None
        return self._previous[1].levels[0]

    def picture(self, frame: Frame) -> Array:
        """What the mapper gets of the frame just tracked: the same, in colour if there is any."""
        colour = frame.colour()
        return self.image if colour is None else self._halved(colour)

    def add_imu(self, samples: ImuSamples) -> None:
        self._imu.follow(samples)

    def track(self, frame: Frame) -> StereoFeatures:
        """Process a pair of the calibrated size, later than the last, after the IMU window of its stamp."""
        began, stamp_ns = time.process_time(), frame.stamp_ns
        alone = self._watch.alone(frame) if self._rig.is_stereo else LEFT
        if (side := alone or LEFT) != self._side:
            self._change_side(side)
        self._last_right = frame.right
        left = self._pyramid((frame.left, frame.right)[side], temporal.LEVELS[0] + 1)
        right = self._pyramid(frame.right, SEARCH_LEVEL + 1) if alone is None else None
        # Wild guesses at lost features overflow harmlessly: the checks that follow drop them.
        with np.errstate(all="ignore"):
            if self._previous is None or not 0 < stamp_ns - self._previous[0] <= MAX_STEP_NS:
                self.tracks = self.tracks.select(np.zeros(len(self.tracks), bool))
                # Counting from the stamp keeps a restarted tracker's ids apart from the earlier ones.
                self._next_id = max(self._next_id, stamp_ns)
            elif len(self.tracks) or self._recovery:
                last_ns, last = self._previous
                R_new_old, elapsed_s = self._turn(last_ns, stamp_ns), (stamp_ns - last_ns) / SECOND_NS
                if self._recovery and len(self._imu.samples):
                    force = self._imu.samples.mean(last_ns, stamp_ns)[3:] @ self._R_imu_rectified
                    self._recovery.sense(R_new_old, force, elapsed_s)
                if len(self.tracks):
                    self.tracks = temporal.follow(
                        self.tracks, (last, left), R_new_old, elapsed_s, self._rectifiers[self._side], self._settings
                    )
            self._replenish_and_match(left, right)
        self._previous = stamp_ns, left
        tracks = self.tracks
        covariance = sandwich(tracks.jacobians, self._pixel_noise(tracks.covariance))
        keyframe = len(tracks) >= MIN_KEYFRAME_FEATURES and abs(stamp_ns - self._keyframe_ns) >= KEYFRAME_PERIOD_NS
        if keyframe := keyframe and side == LEFT:
            self._keyframe_ns = stamp_ns
            if self._recovery:
                self._recovery.remember(tracks, left)
        return StereoFeatures(
            stamp_ns, tracks.ids, tracks.points, tracks.points - tracks.parallax, covariance,
            tracks.disparity_variance, tracks.slide, 1e3 * (time.process_time() - began), keyframe, side == RIGHT,
        )  # fmt: skip

    def _change_side(self, side: int) -> None:
        """Features with a stereo match move over to the right image under their ids, so that their depths live on."""
        self._side, previous, self._previous = side, self._previous, None
        if side == RIGHT and previous is not None and self._last_right.size:
            tracks, rectifier = self.tracks.select(np.isfinite(self.tracks.parallax[:, 0])), self._rectifiers[RIGHT]
            image, pixels = (
                self._pyramid(self._last_right, temporal.LEVELS[0] + 1),
                rectifier.pixels(tracks.points - tracks.parallax),
            )
            moved = Tracks.begin(tracks.ids, pixels, *rectifier.rectify(pixels), image.cut(pixels))
            moved.flow, moved.covariance = tracks.flow, tracks.covariance
            self.tracks, self._previous = moved.select(np.isfinite(squared_norm(moved.points))), (previous[0], image)

    def _halved(self, image: Array) -> Array:
        for _ in range(self.halvings):
            image = cv2.pyrDown(image)
        return image

    def _pyramid(self, image: Array, levels: int) -> Pyramid:
        return Pyramid(self._halved(image), levels, self._settings.compiled)

    def _turn(self, last_ns: int, stamp_ns: int) -> Array:
        if not len(self._imu.samples):
            return np.eye(3)
        offset_ns = round(self._rig.time_offset_s * SECOND_NS)
        R_old_new = turn(self._imu.samples, last_ns + offset_ns, stamp_ns + offset_ns)
        return sandwich(self._R_imu_rectified.T, R_old_new.T)

    def _pixel_noise(self, covariance: Array) -> Array:
        return self._settings.fit_noise_scale**2 * covariance + self._settings.pixel_noise_px**2 * UPRIGHT

    def _begin(self, pixels: Array, anchors: Array) -> Tracks:
        ids = self._next_id + np.arange(len(pixels), dtype=np.int64)
        self._next_id += len(pixels)
        return Tracks.begin(ids, pixels, *self._rectifiers[self._side].rectify(pixels), anchors)

    def _replenish_and_match(self, left: Pyramid, right: Pyramid | None) -> None:
        tracks, wanted = self.tracks, self._settings.max_features
        old, missing = len(tracks), wanted - len(tracks)
        # Detection has a fixed price, so it waits until enough is missing, and longer when little is.
        self._frames_since_detection += 1
        if missing > 0.1 * wanted and missing * self._frames_since_detection > 0.6 * wanted:
            self._frames_since_detection = 0
            pixels = self._detectors[self._side].detect(left, tracks.pixels, missing + missing // 4)
            new = self._begin(pixels, left.cut(pixels))
            if self._recovery and self._side == LEFT:
                ids, pixels = self._recovery.recognise(new, tracks.ids, left)
                new = Tracks.begin(ids, pixels, *self._rectifiers[LEFT].rectify(pixels), left.cut(pixels))
                new = new.select(np.isfinite(squared_norm(new.points)))
            tracks = tracks.joined(new)
            if right is not None:
                self._matcher.search(tracks, left, right)
        if len(tracks):
            if right is None:
                # A patch fits itself perfectly, but that still tells how well its texture pins it down.
                fit = left.refine(tracks.anchors[old:], tracks.pixels[old:], UPRIGHT, self._settings.stiffness)
                tracks.covariance[old:], tracks.parallax[:] = FIRST_MISFIT * fit.covariance, np.nan
            else:
                tracks.covariance[old:] = self._matcher.match(tracks, left, right)[old:]
            spread = (tracks.covariance[:, 0, 0] + tracks.covariance[:, 1, 1]) * self._settings.fit_noise_scale**2
            keep = spread < MAX_NOISE_PX**2
            keep[old:] &= np.isfinite(tracks.parallax[old:, 0]) | (right is None)
            tracks = tracks.select(keep & (np.cumsum(keep) <= wanted))
        self.tracks = tracks.by_id() if self._recovery else tracks
