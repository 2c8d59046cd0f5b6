"""Stereo pairs in, features with stable ids out."""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich, traces
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import turn
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples, nanoseconds
from vio_node.settings import TrackerSettings
from vio_node.tracking import temporal
from vio_node.tracking.depth import measure_depths
from vio_node.tracking.detection import Detector
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import MISSING, PAIR_TOLERANCE_NS, Frame, Masks, Pictures
from vio_node.tracking.free_running import RightImageTime
from vio_node.tracking.health import LEFT, RIGHT, CameraHealth
from vio_node.tracking.patches.alignment import UPRIGHT, Pyramid
from vio_node.tracking.recovery import Recovery
from vio_node.tracking.stereo import SEARCH_LEVEL, StereoMatcher
from vio_node.tracking.tracks import Tracks
from vio_node.tracking.views import TrackedViews

FOLLOWED_LEVELS = temporal.LEVELS[0] + 1
MAX_NOISE_PX = 1.5
FIRST_MISFIT = 100.0  # a usual match leaves this many times the least residual
# After a longer pause, or when time runs backwards, tracking starts afresh.
MAX_STEP_NS = SECOND_NS
KEYFRAME_PERIOD_NS = 24 * SECOND_NS // 100
MIN_KEYFRAME_FEATURES = 10
RATE_NS = SECOND_NS // 100  # the gyro's turn over this time gives its rate
UP_SPAN_NS = SECOND_NS // 2  # the mean force over this time points up
# Detection has a fixed price. It waits until this share of the features is missing, and until that share, summed over
# the frames since it last ran, reaches the second figure.
MIN_MISSING_SHARE = 0.1
MIN_MISSED_SHARE = 0.6


@dataclass(frozen=True)
class _Images:
    """One frame's pyramids."""

    stamp_ns: int
    followed: Pyramid  # the left image, or the right one if the left camera is dead
    partner: Pyramid | None  # the right image, while both cameras work


class StereoTracker:
    """Follows corners from image to image, and finds each in the other camera."""

    def __init__(self, rig: Rig, settings: TrackerSettings, masks: Masks = (None, None)) -> None:
        self._rig = rig
        self._R_imu_rectified = rig.T_imu_rectified.R
        self._views = TrackedViews.of(rig, settings, masks)
        self._rectifiers = self._views.left, self._views.right
        self.retune(settings)
        self._recovery = Recovery() if settings.recover else None
        self._health = CameraHealth()
        self._side = LEFT
        self._imu = ImuHistory()
        self._previous: _Images | None = None
        self._ahead: _Images | None = None
        self._last_right = MISSING
        self._runs_free = False  # whether the right camera has shown that it is not synchronised
        self._next_id = 0
        self._frames_since_detection = 0
        self._keyframe_ns = 0
        self.focal_px = self._views.left.focal_px
        self.tracks = Tracks.empty()

    def retune(self, settings: TrackerSettings) -> None:
        """Go on with other counts and thresholds. The image's size and the masks stay."""
        self._settings = settings
        self._detectors = [Detector(side.usable_at_half_size(), settings.max_features) for side in self._rectifiers]
        self._matcher = StereoMatcher(self._views.right, self._rig.baseline_m, settings)

    @property
    def image(self) -> Array:
        """The last image in which features were followed, at the size in which it was tracked."""
        assert self._previous is not None
        return self._previous.followed.levels[0]

    def pictures(self, frame: Frame) -> Pictures:
        """What the mapper gets of the frame just tracked."""
        assert self._previous is not None
        colour = frame.colour()
        left = self.image if colour is None else self._views.reduced(colour)
        if self._rig.has_depth:
            zoom = 2**self._views.halvings
            return Pictures(left, frame.right[::zoom, ::zoom])
        # Dense depth needs both images of one moment.
        partner = None if self._runs_free else self._previous.partner
        return Pictures(left, MISSING if partner is None else partner.levels[0])

    def add_imu(self, samples: ImuSamples) -> None:
        """Keep samples, from whose gyro the features' motion is predicted."""
        self._imu.follow(samples)

    @property
    def reach_ns(self) -> int:
        """The latest stamp of a frame for which it has all the samples that it needs."""
        return self._imu.latest_ns - nanoseconds(self._rig.time_offset_s)

    def look_ahead(self, frame: Frame) -> None:
        """Do now what can be done for the next frame without the gyro. It changes no result."""
        if frame.left.size and frame.right.size and not self._rig.has_depth:
            self._ahead = self._pyramids(frame.stamp_ns, frame.left, frame.right)

    def track(self, frame: Frame) -> StereoFeatures:
        """Process a pair of the calibrated size, later than the last, and within `reach_ns` if there is an IMU."""
        began = time.process_time()
        images = self._prepare(frame)
        # Wild guesses at lost features overflow harmlessly: the checks that follow drop them.
        with np.errstate(all="ignore"):
            self._runs_free |= abs(frame.right_lag_ns) > PAIR_TOLERANCE_NS and images.partner is not None
            last = copy.deepcopy(self.tracks) if frame.right_lag_ns else None
            self._follow(images)
            followed = len(self.tracks)
            has_new = self._replenish(images)
            self._match(images, followed, has_new, self._right_time(frame, last))
            if self._rig.has_depth and frame.right.size and len(self.tracks):
                pixels = self._pixels_later(last, images.stamp_ns, frame.right_lag_ns)
                self._read_depths(frame.right, pixels, images.stamp_ns)
            self._select(images, followed)
        self._previous = images
        return self._features(frame, self._mark_keyframe(images), began)

    def _prepare(self, frame: Frame) -> _Images:
        """See which cameras work, and build their pyramids."""
        alone = self._health.lone_survivor(frame) if len(self._rig.lenses()) == 2 else LEFT
        side = RIGHT if alone == RIGHT else LEFT
        if side != self._side:
            self._change_side(side)
        self._last_right = frame.right
        ahead = self._ahead
        self._ahead = None
        if alone is not None:
            return _Images(
                frame.stamp_ns, self._pyramid(frame.right if side == RIGHT else frame.left, FOLLOWED_LEVELS), None
            )
        if ahead is not None and ahead.stamp_ns == frame.stamp_ns:
            return ahead
        return self._pyramids(frame.stamp_ns, frame.left, frame.right)

    def _pyramids(self, stamp_ns: int, left: Array, right: Array) -> _Images:
        return _Images(stamp_ns, self._pyramid(left, FOLLOWED_LEVELS), self._pyramid(right, SEARCH_LEVEL + 1))

    def _change_side(self, side: int) -> None:
        """Features with a stereo match move over to the right image under their ids, so that their depths live on."""
        previous = self._previous
        self._previous = None
        self._side = side
        if side == LEFT or previous is None or not self._last_right.size:
            return
        tracks = self.tracks.select(self.tracks.has_stereo)
        image = self._pyramid(self._last_right, FOLLOWED_LEVELS)
        moved = self._begin(tracks.ids, self._views.right.pixels(tracks.points - tracks.parallax), image)
        moved.flow = tracks.flow
        moved.covariance = tracks.covariance
        self.tracks = moved.select(moved.in_view)
        self._previous = _Images(previous.stamp_ns, image, None)

    def _follow(self, images: _Images) -> None:
        """Find the last frame's features again."""
        previous = self._previous
        if previous is None or not 0 < images.stamp_ns - previous.stamp_ns <= MAX_STEP_NS:
            self.tracks = Tracks.empty()
            # Counting from the stamp keeps a restarted tracker's ids apart from the earlier ones.
            self._next_id = max(self._next_id, images.stamp_ns)
            return
        R_new_old = self._turn(previous.stamp_ns, images.stamp_ns)
        elapsed_s = (images.stamp_ns - previous.stamp_ns) / SECOND_NS
        if self._recovery and len(self._imu.samples):
            offset_ns = nanoseconds(self._rig.time_offset_s)
            force = self._imu.samples.mean(previous.stamp_ns + offset_ns, images.stamp_ns + offset_ns)[3:]
            self._recovery.sense(R_new_old, force @ self._R_imu_rectified, elapsed_s)
        if len(self.tracks):
            step = temporal.ImageStep(previous.followed, images.followed, R_new_old, elapsed_s)
            self.tracks = temporal.follow(self.tracks, step, self._rectifiers[self._side], self._settings)

    def _replenish(self, images: _Images) -> bool:
        """Append new corners if enough are missing. Returns whether it has looked for any."""
        wanted = self._settings.max_features
        missing = wanted - len(self.tracks)
        self._frames_since_detection += 1
        if missing <= MIN_MISSING_SHARE * wanted or missing * self._frames_since_detection <= MIN_MISSED_SHARE * wanted:
            return False
        self._frames_since_detection = 0
        # More than are missing, since some will find no stereo match. Corners lie on edges, so most will find no depth.
        count = wanted if self._rig.has_depth else missing + missing // 4
        pixels = self._detectors[self._side].detect(images.followed, self.tracks.pixels, count)
        new = self._begin(self._next_id + np.arange(len(pixels), dtype=np.int64), pixels, images.followed)
        self._next_id += len(pixels)
        if self._recovery and self._side == LEFT:
            ids, pixels = self._recovery.recognise(new, self.tracks.ids, images.followed)
            new = self._begin(ids, pixels, images.followed)
            new = new.select(new.in_view)
        self.tracks = self.tracks.joined(new)
        return True

    def _right_time(self, frame: Frame, last: Tracks | None) -> RightImageTime | None:
        """The correction for a right image that was taken at another time, if it was."""
        if not self._runs_free or last is None or not len(self.tracks):
            return None
        stamp_ns = frame.stamp_ns
        last_ns = self._previous.stamp_ns if self._previous and self._previous.stamp_ns < stamp_ns else stamp_ns - 1
        lag_ns = frame.right_lag_ns
        R_right_now = self._turn(stamp_ns - abs(lag_ns), stamp_ns).T
        if lag_ns > 0:
            # The gyro's samples reach no further than the left image, so its last turn rate is held.
            R_right_now = rotations.exp(rotations.log(self._turn(stamp_ns - RATE_NS, stamp_ns)) * (lag_ns / RATE_NS))
        return RightImageTime(
            now=self.tracks.points,
            last_points=_same_tracks(last.points, last.ids, self.tracks.ids),
            share=-lag_ns / (stamp_ns - last_ns),
            R_right_now=R_right_now,
            R_last_now=self._turn(last_ns, stamp_ns).T,
        )

    def _match(self, images: _Images, followed: int, search: bool, right_time: RightImageTime | None) -> None:
        """Find and refine the stereo matches. The new tracks, after the `followed` ones, get a covariance."""
        tracks = self.tracks
        if not len(tracks):
            return
        new = slice(followed, None)
        if images.partner is not None:
            points = tracks.points if right_time is None else right_time.points
            if search:
                self._matcher.search(tracks, points, images.followed, images.partner)
            tracks.covariance[new] = self._matcher.match(tracks, points, images.followed, images.partner)[new]
            if right_time is not None:
                tracks.parallax, variances = right_time.at_left_time(tracks.parallax)
                tracks.disparity_variance = tracks.disparity_variance + variances
            return
        # A patch fits itself perfectly, but that still tells how well its texture pins it down.
        fit = images.followed.refine(tracks.anchors[new], tracks.pixels[new], UPRIGHT, self._settings.stiffness)
        tracks.covariance[new] = FIRST_MISFIT * fit.covariance
        tracks.parallax[:] = np.nan

    def _read_depths(self, depth: Array, pixels: Array, stamp_ns: int) -> None:
        up = None
        if len(self._imu.samples):
            now_ns = stamp_ns + nanoseconds(self._rig.time_offset_s)
            force = self._imu.samples.mean(now_ns - UP_SPAN_NS, now_ns)[3:] @ self._R_imu_rectified
            up = force / (np.linalg.norm(force) + 1e-9)
        measure_depths(self.tracks, depth, pixels, 2**self._views.halvings, up, self._settings)

    def _pixels_later(self, last: Tracks | None, stamp_ns: int, lag_ns: int) -> Array:
        """Where the tracks were when the depth was taken. A new one is taken to move as most of the others do."""
        tracks = self.tracks
        if last is None:
            return tracks.pixels
        steps = tracks.pixels - _same_tracks(last.pixels, last.ids, tracks.ids)
        known = np.isfinite(steps[:, 0])
        if self._previous is None or not known.any():
            return tracks.pixels
        steps[~known] = np.median(steps[known], axis=0)
        return tracks.pixels + steps * (lag_ns / (stamp_ns - self._previous.stamp_ns))

    def _select(self, images: _Images, followed: int) -> None:
        """Drop the vague tracks, the crowded ones, the new ones that found no stereo match, and any surplus."""
        tracks = self.tracks
        keep = tracks.in_view & (traces(tracks.covariance) * self._settings.fit_noise_scale**2 < MAX_NOISE_PX**2)
        rows = np.flatnonzero(keep)
        crowded = self._detectors[self._side].crowded(tracks.pixels[rows])
        keep[rows[crowded]] = False
        if images.partner is not None or (
            self._rig.has_depth and not len(self._imu.samples) and tracks.has_stereo.any()
        ):
            keep[followed:] &= tracks.has_stereo[followed:]
        # The followed tracks come first, and then the new ones that have a depth.
        order = np.append(np.arange(followed), followed + np.argsort(~tracks.has_stereo[followed:], kind="stable"))
        keep[order] &= np.cumsum(keep[order]) <= self._settings.max_features
        tracks = tracks.select(keep)
        self.tracks = tracks.by_id() if self._recovery else tracks

    def _mark_keyframe(self, images: _Images) -> bool:
        """Whether this frame goes on to the mapper."""
        due = abs(images.stamp_ns - self._keyframe_ns) >= KEYFRAME_PERIOD_NS
        if not due or len(self.tracks) < MIN_KEYFRAME_FEATURES or self._side != LEFT:
            return False
        self._keyframe_ns = images.stamp_ns
        if self._recovery:
            self._recovery.remember(self.tracks, images.followed)
        return True

    def _features(self, frame: Frame, keyframe: bool, began: float) -> StereoFeatures:
        tracks = self.tracks
        settings = self._settings
        pixel_noise = settings.fit_noise_scale**2 * tracks.covariance + settings.pixel_noise_px**2 * UPRIGHT
        return StereoFeatures(
            stamp_ns=frame.stamp_ns,
            camera=frame.camera,
            ids=tracks.ids,
            left=tracks.points,
            right=tracks.points - tracks.parallax,
            left_covariance=sandwich(tracks.jacobians, pixel_noise),
            disparity_variance=tracks.disparity_variance,
            drift=tracks.drift,
            cpu_ms=1e3 * (time.process_time() - began),
            keyframe=keyframe,
            from_right=self._side == RIGHT,
        )

    def _pyramid(self, image: Array, levels: int) -> Pyramid:
        return Pyramid(self._views.reduced(image), levels, self._settings.compiled)

    def _turn(self, last_ns: int, stamp_ns: int) -> Array:
        """R_new_old of the rectified camera, from the raw gyro."""
        if not len(self._imu.samples):
            return np.eye(3)
        offset_ns = nanoseconds(self._rig.time_offset_s)
        R_old_new = turn(self._imu.samples, last_ns + offset_ns, stamp_ns + offset_ns)
        return sandwich(self._R_imu_rectified.T, R_old_new.T)

    def _begin(self, ids: Array, pixels: Array, image: Pyramid) -> Tracks:
        rectifier = self._rectifiers[self._side]
        points, jacobians = rectifier.rectify(pixels)
        return Tracks.begin(ids, pixels, points, jacobians, image.cut(pixels), rectifier.curvatures(pixels))


def _same_tracks(places: Array, ids: Array, wanted_ids: Array) -> Array:
    """The places (n, 2) of the wanted ids, and NaN for those that are not among the `ids`."""
    by_id = dict(zip(ids.tolist(), places.tolist(), strict=True))
    return np.reshape([by_id.get(key, (np.nan, np.nan)) for key in wanted_ids.tolist()], (-1, 2))
