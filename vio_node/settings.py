"""Every setting: the one source of ROS parameters, `--set`, validation and the parameter reference."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from vio_node.errors import InputError
from vio_node.sensors.gnss.settings import GnssSettings
from vio_node.sensors.magnetometer.settings import MagnetometerSettings
from vio_node.setting_field import setting

MAX_CAMERAS = 4
UNUSED = "Has no effect. It is accepted so that older settings load."
_NO_TOPICS = ("image_size", "pairs")
Value = TypeVar("Value")
MECHANISATIONS = ("composed", "sensor", "world", "triggered")


@dataclass(frozen=True)
class TrackerSettings:
    """`tracker.*`: detection, tracking and stereo matching."""

    max_features: int = setting(
        90, "Features followed at once. 130 with `keyframe`; 65 with several cameras.", 10, 1000
    )
    max_width: int = setting(1000, "Wider images are halved until they fit, in pixels.", 128, 8192)
    min_depth_m: float = setting(0.4, "The nearest point that the stereo search looks for.", 0.02, 100.0)
    min_correlation: float = setting(0.8, "A patch that matches worse than this is lost.", 0.0, 1.0)
    forward_backward_px: float = setting(1.0, "How far tracking back may miss the start.", 0.05, 20.0)
    epipolar_px: float = setting(3.0, "How far a stereo match may lie off its epipolar curve.", 0.1, 50.0)
    stiffness: float = setting(0.05, "Resistance of a patch to changing shape between frames.", 1e-4, 1e4)
    stereo_stiffness: float = setting(0.3, "The same between the two cameras.", 1e-4, 1e4)
    pixel_noise_px: float = setting(0.05, "The least noise of a tracked position.", 0.01, 10.0)
    disparity_noise_px: float = setting(0.08, "The least noise of a disparity.", 0.01, 10.0)
    fit_noise_scale: float = setting(2.0, "Multiplies the noise that a patch's residual implies.", 0.0, 20.0)
    drift: float = setting(6.0, "A point's drift per deformation of its patch, in variances of its noise.", 0.0, 1e3)
    slide: float = setting(0.03, UNUSED, 0.0, 100.0)
    slide_motion_px: float = setting(2.0, UNUSED, 0.01, 1000.0)
    recover: bool = setting(False, "Give a lost feature its id back when it is seen again. Implied by `keyframe`.")
    depth_noise: float = setting(0.003, "The σ of a depth in metres, over its square.", 1e-5, 0.1)
    max_depth_m: float = setting(20.0, "A greater depth counts as none.", 0.1, 1000.0)
    left_mask: str = setting("", "An image of the left camera's size, black where the robot sees itself.")
    right_mask: str = setting("", "The same for the right camera.")
    compiled: bool = setting(True, "Use the compiled patch kernel where it is built.")


@dataclass(frozen=True)
class ImuSettings:
    """`imu.*`: the IMU's windows and its noise."""

    window_margin_s: float = setting(0.005, "How far a window reaches past its image. It adds latency.", 0.0, 0.5)
    camera_timeout_s: float = setting(1.0, "Silence of the cameras after which the filter coasts.", 0.1, 2.0)
    gyro_roughness: float = setting(0.1, "Share of the gyro's change per sample counted as error.", 0.0, 2.0)
    accel_roughness: float = setting(0.3, "The same for the accelerometer. 0.1 for `submap` with one camera.", 0.0, 2.0)


@dataclass(frozen=True)
class FilterSettings:
    """`filter.*`: the EKF; the optimisers' gate; and every estimator's priors at the start."""

    max_landmarks: int = setting(60, "Landmarks in the state. The cost grows with the cube.", 5, 400)
    mechanisation: str = setting(
        "composed", "The [strapdown frame](estimators.md#mechanisations): composed, triggered, sensor or world."
    )
    iterations: int = setting(1, "Linearisations per update. More than one makes it an iterated EKF.", 1, 20)
    first_depth_m: float = setting(3.0, "Without stereo, the depth that is assumed until motion shows it.", 0.1, 1000.0)
    triangulate: bool = setting(True, "Without stereo, let a feature wait until motion has shown its depth.")
    hold_scale: bool = setting(True, "Without stereo, keep the images from seeming to show the scale.")
    gate_probability: float = setting(0.999, "Share of true matches that the χ² gate passes.", 0.5, 0.999999)
    drift: float = setting(12.0, UNUSED, 0.0, 1000.0)
    speed_sigma: float = setting(
        5.0, "Uncertainty of the velocity at the start, in m/s. 20 without cameras.", 1e-3, 100.0
    )
    tilt_sigma_deg: float = setting(10.0, "Uncertainty of the tilt at the start.", 1e-3, 45.0)
    gyro_bias_sigma: float = setting(0.05, "Uncertainty of the gyro bias at the start, in rad/s.", 1e-6, 1.0)
    accel_bias_sigma: float = setting(0.2, "The same for the accelerometer, in m/s².", 1e-6, 5.0)


@dataclass(frozen=True)
class SmoothingSettings:
    """`smoothing.*`: the optimising estimators."""

    recent_frames: int = setting(3, "`keyframe`: the latest frames, which keep their velocity and biases.", 2, 20)
    keyframes: int = setting(12, "`keyframe`: the older frames that are kept.", 2, 30)
    overlap: float = setting(0.55, "`keyframe`: a frame is kept if less of it matches the kept ones.", 0.1, 0.99)
    submap_poses: int = setting(12, "`submap`: the poses, four a second, that fill a submap.", 4, 40)
    track_frames: int = setting(0, "`submap`: a landmark ends after so many frames. 0: when it is lost.", 0, 100_000)
    transformation_sigma: float = setting(
        0.0, "`submap`: the σ of the edges from one submap to the next, in m, rad and m/s. 0: exact.", 0.0, 1.0
    )
    accel_bias_time_s: float = setting(3600.0, "The time constant that bounds the accelerometer's bias.", 1.0, 1e12)
    iterations: int = setting(3, "The most steps of the solver in an ordinary frame. 1 with `keyframe`.", 1, 50)
    max_solve_s: float = setting(0.5, "CPU time after which a frame falls back on the IMU.", 1e-6, 60.0)
    drift: float = setting(4.0, "Widens position and heading for corners that slide steadily.", 0.0, 1000.0)


@dataclass(frozen=True)
class CloningSettings:
    """`cloning.*`: the loosely coupled estimators."""

    step_error: float = setting(0.01, "Share of each increment that calibration and slip may add as error.", 0.0, 1.0)


@dataclass(frozen=True)
class CalibrateSettings:
    """`calibrate.*`: what is refined while running, and its priors."""

    rotation: bool = setting(True, "Refine the camera-IMU rotation.")
    translation: bool = setting(True, "Refine the camera-IMU translation.")
    time_offset: bool = setting(True, "Refine the camera-IMU time offset.")
    gyro_scale: bool = setting(True, "Refine the gyro's scale factors.")
    accel_scale: bool = setting(True, "Refine the accelerometer's scale factors.")
    stereo_rotation: bool = setting(True, "Refine the rotation between the two cameras.")
    misalignment: bool = setting(True, "Refine the angles between the IMU's axes. Off with `gyro_scale`.")
    lens: bool = setting(True, "Refine focal length, principal point and distortion. Off with `rotation`.")
    baseline: bool = setting(True, "Refine the baseline and the disparities' offset. Off with `stereo_rotation`.")
    readout: bool = setting(True, "Refine the readout time of a rolling shutter. Off with `time_offset`.")
    rotation_sigma_deg: float = setting(2.0, "Uncertainty of the given camera-IMU rotation.", 1e-4, 20.0)
    translation_sigma_m: float = setting(0.015, "Uncertainty of the given camera-IMU translation.", 1e-5, 0.5)
    time_offset_sigma_s: float = setting(0.015, "Uncertainty of the given time offset.", 1e-6, 0.1)
    scale_sigma: float = setting(0.01, "Uncertainty of the IMU's scale factors.", 1e-6, 0.2)
    stereo_rotation_sigma_deg: float = setting(0.1, "Uncertainty of the rotation between the cameras.", 1e-5, 2.0)
    misalignment_sigma: float = setting(0.003, "Uncertainty of the angles between the IMU's axes, in rad.", 1e-6, 0.1)
    focal_sigma: float = setting(0.007, "Uncertainty of the focal length, as a share of it.", 1e-6, 0.05)
    centre_sigma: float = setting(0.008, "Uncertainty of the principal point, in focal lengths.", 1e-6, 0.05)
    distortion_sigma: float = setting(0.008, "Uncertainty of the first radial distortion coefficient.", 1e-6, 0.1)
    baseline_sigma: float = setting(0.009, "Uncertainty of the baseline, as a share of it.", 1e-6, 0.05)
    disparity_sigma_px: float = setting(0.2, "Uncertainty of the disparities' offset.", 1e-4, 5.0)
    readout_s: float = setting(0.0, "The readout time to start from, if the calibration has none.", -0.1, 0.1)
    readout_sigma_s: float = setting(0.015, "Its uncertainty. A calibration's own has a fifth of this.", 1e-6, 0.1)


@dataclass(frozen=True)
class MapSettings:
    """`map.*`: the mapper and its floor plan."""

    enabled: bool = setting(False, "Run the mapper. Implied by `map.load` and `map.save`.")
    load: str = setting("", "A map file to start from. It need not exist yet if it is `map.save` too.")
    save: str = setting("", "Where the map is saved at the end.")
    export: str = setting("", "A folder into which the live mapper writes the floor plan and the clouds when it stops.")
    save_period_s: float = setting(30.0, "How often the live mapper saves it meanwhile.", 1.0, 86400.0)
    extend: bool = setting(True, "Add new places to a loaded map. If false, only localise in it.")
    dense: bool = setting(
        True, "Draw the floor plan from dense depth, and keep a dense cloud. Off, from the landmarks."
    )
    dense_on_demand: bool = setting(
        True, "Live, work out dense depth only with `map.save`, or while the floor plan or the cloud has a subscriber."
    )
    plan_resolution_m: float = setting(0.05, "The side of a cell of the floor plan.", 0.01, 10.0)
    plan_kernel_m: float = setting(0.08, "How far each point is spread over it.", 0.01, 10.0)
    plan_below_m: float = setting(0.2, "Points further below the camera are floor, not obstacles.", -10.0, 100.0)
    plan_above_m: float = setting(1.0, "Points further above the camera are ceiling.", -10.0, 100.0)

    def wanted(self) -> bool:
        """Whether the mapper is to run."""
        return bool(self.enabled or self.load or self.save)


@dataclass(frozen=True)
class TopicSettings:
    """`topics.*`: which sensors are used, and where their data is."""

    left: str = setting("", "Left images. Empty: cam0/image_raw live; found by type in a bag.")
    right: str = setting(
        "", "Right images; the left topic again if side by side. Empty: cam1/image_raw live; found by type in a bag."
    )
    imu: str = setting("", "IMU samples. Empty: imu0 live; found by type in a bag.")
    accel: str = setting("", "The accelerometer, if it has its own topic; `topics.imu` is then the gyro.")
    mag: str = setting("", "MagneticField samples, in the IMU's axes. Empty: mag0 live; found by type in a bag.")
    odometry: str = setting("", "`cloning`: Odometry from elsewhere, in place of the cameras.")
    depth: str = setting("", "Depth images that go with the left ones, in place of the right camera.")
    pairs: str = setting("", "Further cameras, as 'LEFT RIGHT, LEFT RIGHT'. A RIGHT with `depth` in its name is depth.")
    wheels: str = setting("", "Odometry, TwistStamped or TwistWithCovarianceStamped of a wheeled base.")
    gnss: str = setting("", "NavSatFix of a receiver.")
    barometer: str = setting("", "FluidPressure of a barometer.")
    cameras: bool = setting(True, "Use cameras. Off for a recording with wheels or GNSS, but no images.")
    patience_s: float = setting(3.0, "Live, a topic that is silent for this long is a fault.", 0.5, 1e6)
    inertial: bool = setting(True, "Use the IMU. Off with `vo`.")
    left_info: str = setting("", "Left CameraInfo. Empty: camera_info beside the images.")
    right_info: str = setting("", "Right CameraInfo. Empty: camera_info beside the images.")
    mono: bool = setting(False, "Use the left camera alone. Implied by `ekf-mono`.")
    image_size: str = setting("", "As 1280x720, for a calibration that does not say. Found in a recording.")
    rectified: bool = setting(False, "CameraInfo's P describes the images. Implied by `rect` in their topic.")
    depth_unit_m: float = setting(0.0, "The unit of the depth's values. 0: integers are mm, floats m.", 0.0, 10.0)
    start_s: float = setting(0.0, "A recording is read from this many seconds after its beginning.", 0.0, 1e9)
    end_s: float = setting(0.0, "And up to this many seconds after its beginning. 0: to its end.", 0.0, 1e9)

    def named(self) -> dict[str, str]:
        """The topics that are set, by the name of their setting."""
        texts = {key: value for key, value in vars(self).items() if isinstance(value, str) and key not in _NO_TOPICS}
        return {key: topic for key, topic in texts.items() if topic}

    def without_names(self) -> TopicSettings:
        """What is left of these settings for a recording that has no topics."""
        return replace(self, left="", right="", imu="", accel="", mag="", odometry="", left_info="", right_info="")

    def has_images(self) -> bool:
        """Whether any camera is used."""
        return self.cameras and not self.odometry

    def second(self) -> str:
        """The topic that goes with the left images: their depth, or the right images."""
        return self.depth or self.right

    def per_camera(self) -> list[TopicSettings]:
        """For each camera, the settings with which it would be the only one. The first is these themselves."""
        if not self.has_images():
            return []
        cameras = [self]
        for pair in filter(None, map(str.split, self.pairs.split(","))):
            if len(pair) != 2 or len(cameras) == MAX_CAMERAS:
                raise InputError(
                    f"setting topics.pairs must be up to {MAX_CAMERAS - 1} times 'LEFT RIGHT', with commas between, "
                    f"not {self.pairs[:200]!r}"
                )
            left, second = pair
            camera = replace(self, left=left, right="", depth="", pairs="", left_info="", right_info="")
            cameras.append(replace(camera, depth=second) if "depth" in second else replace(camera, right=second))
        return cameras

    def size(self) -> tuple[int, int] | None:
        """The width and the height in `image_size`, if it is set."""
        if not self.image_size:
            return None
        if not (sides := re.fullmatch(r"(\d{1,5}) ?x ?(\d{1,5})", self.image_size.lower())):
            raise InputError(f"setting topics.image_size must be like 1280x720, not {self.image_size[:40]!r}")
        return int(sides[1]), int(sides[2])

    def images(self) -> tuple[str, ...]:
        """Each image topic once."""
        if not self.has_images():
            return ()
        return (self.left,) if self.mono or self.left == self.second() else (self.left, self.second())

    def as_pair(self, message: Value) -> tuple[Value, Value | None]:
        """The left and right message of a frame that comes on a single topic."""
        return message, message if self.left == self.right else None

    def info_topics(self) -> tuple[str, ...]:
        """The CameraInfo topic of each camera that is used."""
        left = self.left_info or _info_beside(self.left)
        right = self.right_info or _info_beside(self.right)
        return (left,) if self.mono or self.depth else (left, right)

    def depth_info_topic(self) -> str:
        """The depth's own CameraInfo topic."""
        return _info_beside(self.depth)

    def is_rectified(self) -> bool:
        """Whether the images are rectified already, by the setting or by their topic's name."""
        return self.rectified or is_rectified_topic(self.left)

    def has_span(self) -> bool:
        """Whether only a part of a recording is read."""
        return bool(self.start_s or self.end_s)


def is_rectified_topic(topic: str) -> bool:
    """Whether an image topic's name says that its images are rectified."""
    return bool(re.search(r"(^|[/_])rect(ified)?($|[/_])", topic))


def _info_beside(image_topic: str) -> str:
    return re.sub(r"[^/]*(/compressed|/compressedDepth)?$", "camera_info", image_topic, count=1)


DEFAULT_TOPICS = TopicSettings(left="cam0/image_raw", right="cam1/image_raw", imu="imu0")


@dataclass(frozen=True)
class OutputSettings:
    """`output.*`: frames, tf and what the nodes publish."""

    map_frame: str = setting("map", "The frame of vio/pose, the path and the landmarks.")
    odom_frame: str = setting("odom", "The continuous frame of vio/odometry.")
    base_frame: str = setting("base_link", "The robot's frame.")
    imu_in_base: str = setting(
        "", "The IMU's pose in the robot's frame as 'x y z qx qy qz qw'. Empty: from /tf_static."
    )
    imu_frames: bool = setting(
        False, "Start `map` and `odom` at the IMU, not the body; and without a `base_frame`, publish the IMU's frame."
    )
    earth_frame: str = setting("earth", "The Earth-centred frame, which is the parent of `map` with GNSS.")
    publish_tf: bool = setting(True, "Publish map → odom → base_link on /tf.")
    publish_map_tf: bool = setting(True, "Include map → odom in that. Turn it off beside AMCL or SLAM.")
    localiser: bool = setting(False, "Publish only map → odom, over the `odom` of a wheel controller or another node.")
    transform_tolerance_s: float = setting(1.0, "How far ahead a localiser dates map → odom.", 0.0, 10.0)
    flat: bool = setting(False, "For a robot on a level floor: publish it with no height and no tilt.")
    odometry_hz: float = setting(0.0, "The most odometry messages a second. 0: one for each IMU sample.", 0.0, 1e4)
    tf_hz: float = setting(50.0, "The most tf messages a second. 0: one with each odometry.", 0.0, 1e4)
    tick_s: float = setting(0.01, "IMU samples are taken in this often, so odometry is up to this late.", 0.0, 0.025)
    max_step_m: float = setting(0.01, "A larger correction moves map → odom instead of odom.", 0.0, 10.0)
    max_step_deg: float = setting(0.3, "The same for a correction of the heading.", 0.0, 180.0)
    max_backlog_s: float = setting(
        0.5, "A node further behind skips to the newest frame. 5 in `vio replay`.", 0.05, 10.0
    )
    path_poses: int = setting(1000, "The most poses in vio/path.", 2, 20000)


@dataclass(frozen=True)
class AutopilotSettings:
    """`autopilot.*`: the link to PX4 or ArduPilot."""

    mavlink: str = setting("", "The autopilot's MAVLink address, such as udpout:10.0.0.2:14540 or /dev/ttyAMA0,921600.")
    px4_topic: str = setting("", "For PX4 over DDS: /fmu/in/vehicle_visual_odometry.")
    rate_hz: float = setting(35.0, "How often it gets odometry, which vio/control_odometry has too.", 10.0, 100.0)
    origin: str = setting(
        "", "Where ArduPilot is told that it starts, as 'latitude longitude height'. Empty: it is not."
    )


@dataclass(frozen=True)
class Settings:
    """All settings. Make them with `configure`."""

    estimator: str = setting("ekf", "The [estimator](estimators.md).")
    preset: str = setting("default", "`fast` trades some accuracy for CPU, for small boards.")
    driver: str = setting("", "Topics and priors for a [camera](first-run.md), such as d455 or zed.")
    managed: bool = setting(False, "The nodes wait for a lifecycle manager. Off, they start by themselves.")
    tracker: TrackerSettings = TrackerSettings()
    imu: ImuSettings = ImuSettings()
    filter: FilterSettings = FilterSettings()
    smoothing: SmoothingSettings = SmoothingSettings()
    cloning: CloningSettings = CloningSettings()
    magnetometer: MagnetometerSettings = MagnetometerSettings()
    gnss: GnssSettings = GnssSettings()
    calibrate: CalibrateSettings = CalibrateSettings()
    map: MapSettings = MapSettings()
    topics: TopicSettings = TopicSettings()
    output: OutputSettings = OutputSettings()
    autopilot: AutopilotSettings = AutopilotSettings()


PRESETS: dict[str, dict[str, object]] = {
    "default": {},
    "fast": {"tracker.max_features": 40, "filter.max_landmarks": 30, "output.odometry_hz": 50.0, "output.tick_s": 0.02},
}
# Whoever holds a part of the calibration fixed would not expect these to move.
_REFINED_WITH = {
    "calibrate.lens": "calibrate.rotation",
    "calibrate.baseline": "calibrate.stereo_rotation",
    "calibrate.readout": "calibrate.time_offset",
    "calibrate.misalignment": "calibrate.gyro_scale",
}
_FOR_ESTIMATORS: dict[str, dict[str, object]] = {
    "keyframe": {"tracker.max_features": 130, "tracker.recover": True, "smoothing.iterations": 1},
    "cloning": {"magnetometer.use": True},
    "substitution": {"magnetometer.use": True},
}


def _topics(prefix: str, left: str, right: str, imu: str) -> dict[str, object]:
    return {"topics.left": prefix + left, "topics.right": prefix + right, "topics.imu": prefix + imu}


_REALSENSE = _topics("/camera/camera/", "infra1/image_rect_raw", "infra2/image_rect_raw", "imu")
_REALSENSE_DEPTH = {
    "topics.left": "/camera/camera/color/image_raw",
    "topics.depth": "/camera/camera/aligned_depth_to_color/image_raw",
    "topics.imu": "/camera/camera/imu",
}
DRIVERS: dict[str, dict[str, object]] = {
    "": {},
    # The D435i's IMU leaves the factory uncalibrated.
    "d435i": {**_REALSENSE, "filter.accel_bias_sigma": 0.3, "calibrate.scale_sigma": 0.015},
    "d455": {**_REALSENSE, "filter.accel_bias_sigma": 0.2},
    "d435i-depth": {**_REALSENSE_DEPTH, "filter.accel_bias_sigma": 0.3, "calibrate.scale_sigma": 0.015},
    "d455-depth": {**_REALSENSE_DEPTH, "filter.accel_bias_sigma": 0.2},
    "gemini": {
        "topics.left": "/camera/color/image_raw",
        "topics.depth": "/camera/depth/image_raw",
        "topics.imu": "/camera/gyro_accel/sample",
    },
    "zed": _topics("/zed/zed_node/", "left/gray/rect/image", "right/gray/rect/image", "imu/data"),
    # Its URDF often puts the IMU at the housing's origin.
    "oak-d": {
        **_topics("/oak/", "left/image_raw", "right/image_raw", "imu/data"),
        "calibrate.translation_sigma_m": 0.04,
    },
}


@dataclass(frozen=True)
class Entry:
    """One setting: its dotted key, its value, its meaning and its range."""

    key: str
    value: Any
    meaning: str
    low: float | None
    high: float | None


def entries(settings: Any, prefix: str = "") -> Iterator[Entry]:
    """Every setting under its dotted key."""
    for item in fields(settings):
        value = getattr(settings, item.name)
        if item.metadata:
            yield Entry(prefix + item.name, value, **item.metadata)
        else:
            yield from entries(value, f"{prefix}{item.name}.")


def configure(changes: Mapping[str, object]) -> Settings:
    """The defaults, then what estimator, preset and driver imply, then the changes by dotted key.

    Values may be given as text. An unknown key or a value out of range raises InputError.
    """
    settings = Settings()
    known = {entry.key: entry for entry in entries(settings)}
    estimator = str(changes.get("estimator", "")).strip()
    if estimator == "ekf-mono":
        changes = {**changes, "topics.mono": True}
    if estimator == "vo":
        changes = {**changes, "topics.inertial": False}
    for key, given in {**_implied(estimator, changes, known), **changes}.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]}?" if close else "`vio settings` lists them"
            raise InputError(f"unknown setting {key!r}; {hint}")
        group, _, name = key.rpartition(".")
        change: dict[str, Any] = {name: _convert(known[key], given)}
        if group:
            change = {group: replace(getattr(settings, group), **change)}
        settings = replace(settings, **change)
    return settings


def _implied(estimator: str, changes: Mapping[str, object], known: dict[str, Entry]) -> dict[str, object]:
    """The defaults that differ because of other settings."""
    implied = dict(_FOR_ESTIMATORS.get(estimator, {}))
    for key, table in (("preset", PRESETS), ("driver", DRIVERS)):
        choice = str(changes.get(key, known[key].value)).strip().lower()
        if choice not in table:
            raise InputError(f"unknown {key} {choice!r}; choose from {', '.join(filter(None, table))}")
        implied |= table[choice]
    for part, related in _REFINED_WITH.items():
        if not _convert(known[related], changes.get(related, True)):
            implied[part] = False
    if changes.get("topics.pairs"):
        # The cameras share the landmarks' slots, so each needs fewer features.
        implied.setdefault("tracker.max_features", 65)
    if not _convert(known["topics.cameras"], changes.get("topics.cameras", True)):
        # Nothing sees the velocity at once, and a vehicle may be at full speed.
        implied["filter.speed_sigma"] = 20.0
    if changes.get("topics.mag"):
        implied["magnetometer.use"] = True
    if estimator == "submap" and _convert(known["topics.mono"], changes.get("topics.mono", False)):
        # It has its scale from the accelerometer alone, and must trust that more than stereo needs to.
        implied["imu.accel_roughness"] = 0.1
        implied.setdefault("calibrate.scale_sigma", 0.005)
    return implied


def _convert(entry: Entry, given: object) -> object:
    text = str(given).strip()
    if isinstance(entry.value, str):
        return text
    if isinstance(entry.value, bool):
        if text.lower() not in ("true", "false", "1", "0"):
            raise InputError(f"setting {entry.key} must be true or false, not {text!r}")
        return text.lower() in ("true", "1")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    whole = isinstance(entry.value, int)
    assert entry.low is not None and entry.high is not None
    if not entry.low <= number <= entry.high or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"setting {entry.key} must be {kind} from {entry.low:g} to {entry.high:g}, not {text!r}")
    return int(number) if whole else number
