"""What one source says about a rig, and how several such parts make a whole one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vio_node.errors import ImageSizeError, InputError, OneCameraError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import DISTORTIONS, PROJECTIONS, Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise, ImuRig, Rig
from vio_node.geometry.rotations import OPTICAL
from vio_node.inertial.misalignment import MISALIGNMENT_SIZE
from vio_node.io.text.documents import Document
from vio_node.settings import DEFAULT_TOPICS, TopicSettings

MIN_SIDE_PX = 64
MAX_SIDE_PX = 8192
MAX_TIME_OFFSET_S = 2e9
MAX_READOUT_S = 0.1
_RIGHT_TOPIC = re.compile(r"(^|/)(right|cam1|infra2|fisheye2)(/|$)")
NOISE_KEYS = tuple(vars(ImuNoise()))
_DISTORTION_NAMES = {
    "radial-tangential": "radtan", "plumb_bob": "radtan", "rational_polynomial": "radtan",
    "equi": "equidistant", "fisheye": "equidistant", "": "none",
}  # fmt: skip


@dataclass
class Part:
    """What one file or topic says about a rig.

    Cameras are listed left first. A lone camera that does not say which `side` it is takes the next one in turn.
    """

    source: str
    cameras: list[Camera] = field(default_factory=list)
    T_body_cameras: list[Pose] = field(default_factory=list)
    side: int | None = None
    T_right_left: Pose | None = None
    T_body_imu: Pose | None = None
    time_offset_s: float | None = None
    imu_noise: ImuNoise | None = None
    imu_scale: Array | None = None
    imu_misalignment: Array | None = None
    readout_s: float | None = None
    further: list[Part] = field(default_factory=list)  # what the same file says of further cameras
    notes: list[str] = field(default_factory=list)  # what a user should know of how it was read


def side_named(name: str) -> int | None:
    """0 or 1 if a file's name says that it is the left or the right camera; 2 and up for a further camera's."""
    if further := re.search(r"cam([2-7])(?!\d)", name):
        return int(further[1])
    sides = [side for side, word in enumerate(("left", "right")) if word in name.lower() or f"cam{side}" in name]
    return sides[0] if len(sides) == 1 else None


def make_camera(
    where: Document, size: Array, intrinsics: Array, distortion: str, coefficients: Array, projection: str = "pinhole"
) -> Camera:
    """A checked camera. `intrinsics` are the projection's own parameters, then fx, fy, cx, cy."""
    distortion = _DISTORTION_NAMES.get(distortion.lower(), distortion.lower())
    for kind, name, table in (("camera", projection, PROJECTIONS), ("distortion", distortion, DISTORTIONS)):
        if name not in table:
            raise where.error(f"has the {kind} model {name[:40]!r}; known are {', '.join(table)}")
    if not coefficients.any() and distortion != "equidistant":
        distortion = "none"
        coefficients = np.empty(0)
    if distortion == "equidistant" and not coefficients[4:].any():
        coefficients = coefficients[:4]
    if len(coefficients) not in DISTORTIONS[distortion]:
        raise where.error(f"has {len(coefficients)} coefficients, which the {distortion} distortion does not take")
    if len(intrinsics) - 4 not in PROJECTIONS[projection]:
        raise where.error(f"has {len(intrinsics)} intrinsics, but {projection} takes {PROJECTIONS[projection][0] + 4}")
    if not all(MIN_SIDE_PX <= side <= MAX_SIDE_PX and side == int(side) for side in size):
        raise where.error(f"has the resolution {size[0]:g}x{size[1]:g}; sides go from {MIN_SIDE_PX} to {MAX_SIDE_PX}")
    *shape, fx, fy, cx, cy = intrinsics.tolist()
    if not (10 <= fx <= 1e5 and 10 <= fy <= 1e5):
        raise where.error(f"has the focal lengths {fx:g} and {fy:g} px: the camera is not calibrated")
    return Camera(
        width=int(size[0]),
        height=int(size[1]),
        fx=fx,
        fy=fy,
        cx=cx,
        cy=cy,
        distortion=distortion,
        coefficients=tuple(coefficients.tolist()),
        projection=projection,
        shape=tuple(shape),
    )


def read_readout(sensor: Document, camera: Camera) -> float | None:
    """A camera's readout time in seconds, from our key, VINS-Mono's or Kalibr's, if it has any."""
    for key, factor in (("readout_time", 1), ("rolling_shutter_tr", 1), ("line_delay", camera.height)):
        if key in sensor:
            readout_s = sensor[key].number() * factor
            if abs(readout_s) > MAX_READOUT_S:
                raise sensor[key].error(f"gives a readout time of {readout_s:g} s; it must be in seconds")
            return readout_s
    return None


def make_noise(where: Document, keys: Sequence[str] = NOISE_KEYS, factor: float = 1.0) -> ImuNoise | None:
    """Checked densities from four keys: the gyro's and the accelerometer's white noise, then their random walks.

    `factor` turns the first two into densities. A key that is missing gets its default; with none, there is no result.
    """
    given = {}
    for name, key, to_density in zip(NOISE_KEYS, keys, (factor, factor, 1.0, 1.0), strict=True):
        if key in where:
            value = float(max(where[key].numbers(1, 3)))
            if not 0 <= value <= 100:
                raise where[key].error(f"is {value:g}, which no noise density can be")
            given[name] = value * to_density
    return ImuNoise(**given) if given else None


def size_of(document: Document, topics: TopicSettings) -> Array:
    """The images' width and height, for a file that does not have them."""
    size = topics.size()
    if size is None:
        raise ImageSizeError(document.source)
    return np.array(size, float)


def pinhole_of(where: Document, size: Array, K: Array, coefficients: Array, distortion: str = "radtan") -> Camera:
    """A checked camera from OpenCV's camera matrix (3, 3) and distortion coefficients."""
    # Some programs pad the rational model to OpenCV's fourteen coefficients.
    used = coefficients if coefficients[8:].any() else coefficients[:8]
    return make_camera(where, size, K[[0, 1, 0, 1], [0, 1, 2, 2]], distortion, used)


@dataclass(frozen=True)
class Gathered:
    """Several parts merged. Cameras and their poses on the body are by side: 0 is left, 1 right."""

    cameras: dict[int, Camera]
    T_body_cameras: dict[int, Pose]
    rest: Part
    further: dict[int, Part]  # the last part that told of each further camera


def gather(parts: Sequence[Part]) -> Gathered:
    """Merge parts. Later ones override earlier ones."""
    cameras: dict[int, Camera] = {}
    poses: dict[int, Pose] = {}
    rest = Part(", ".join(dict.fromkeys(part.source for part in parts)))
    further: dict[int, Part] = {}
    next_side = 0
    for part in (each for whole in parts for each in (whole, *whole.further)):
        first = 0 if part.side is None else part.side
        if len(part.cameras) == 1:
            first = next_side if part.side is None else first
            next_side = 1 - first % 2
        cameras.update(enumerate(part.cameras, first))
        poses.update(enumerate(part.T_body_cameras, first))
        if part.T_right_left is not None and len(part.T_body_cameras) < 2:
            poses.pop(1, None)
        if first >= 2:
            further[first // 2] = part
            continue
        for name in (
            "T_right_left",
            "T_body_imu",
            "time_offset_s",
            "imu_noise",
            "imu_scale",
            "imu_misalignment",
            "readout_s",
        ):
            if getattr(part, name) is not None:
                setattr(rest, name, getattr(part, name))
    _place_right_camera(poses, rest)
    return Gathered(cameras, poses, rest, further)


def _place_right_camera(poses: dict[int, Pose], rest: Part) -> None:
    if 0 in poses and 1 not in poses and rest.T_right_left is not None:
        poses[1] = poses[0] @ rest.T_right_left.inverse()


def assemble_imu(parts: Sequence[Part]) -> ImuRig:
    """The IMU alone, for odometry from elsewhere, which shares its clock. What the parts leave out has defaults."""
    rest = gather(parts).rest
    scale = np.ones(6) if rest.imu_scale is None else rest.imu_scale
    misalignment = np.zeros(MISALIGNMENT_SIZE) if rest.imu_misalignment is None else rest.imu_misalignment
    return ImuRig(imu_noise=rest.imu_noise or ImuNoise(), imu_scale=scale, imu_misalignment=misalignment)


def assemble(parts: Sequence[Part], topics: TopicSettings = DEFAULT_TOPICS) -> Rig:
    """A checked rig with cameras. A sensor that the topics do without is neither needed nor kept."""
    gathered = gather(parts)
    cameras = gathered.cameras
    poses = gathered.T_body_cameras
    rest = gathered.rest
    if not topics.inertial:
        poses.setdefault(0, Pose(OPTICAL, np.zeros(3)))
        _place_right_camera(poses, rest)

    single = topics.mono or bool(topics.depth)
    if shows_right_lens(gathered, topics):
        cameras[0] = cameras[1]
        poses[0] = poses[1]
    if single and 0 in cameras and 0 in poses:
        cameras[1] = cameras[0]
        poses[1] = poses[0]
    elif list(cameras) == [0] and not single:
        raise OneCameraError(f"{rest.source}: the calibration lacks the right camera; add a file that has it")
    for present, missing in (
        (0 in cameras, "the left camera"),
        (0 in poses, "the camera-IMU transform"),
        (1 in cameras and 1 in poses, "the transform between the cameras"),
    ):
        if not present:
            raise InputError(f"{rest.source}: the calibration lacks {missing}; add a file that has it")
    T_imu_body = (rest.T_body_imu or Pose.identity()).inverse()
    imu = assemble_imu(parts)
    rig = Rig(
        left=cameras[0],
        right=cameras[1],
        T_imu_left=T_imu_body @ poses[0],
        T_imu_right=T_imu_body @ poses[1],
        time_offset_s=rest.time_offset_s or 0.0,
        imu_noise=imu.imu_noise,
        imu_scale=imu.imu_scale,
        imu_misalignment=imu.imu_misalignment,
        readout_s=rest.readout_s,
    )
    if not single:
        _check_stereo(rig, rest.source)
    _check(rig, rest.source)
    others = [
        _further(gathered, number, camera, rig, T_imu_body) for number, camera in enumerate(topics.per_camera()[1:], 1)
    ]
    return replace(rig.with_depth() if topics.depth else rig, others=tuple(others))


def shows_right_lens(gathered: Gathered, topics: TopicSettings) -> bool:
    """Whether the one camera that is used is, by its topic, the right one of a calibrated pair."""
    has_right = 1 in gathered.cameras and 1 in gathered.T_body_cameras
    return has_right and bool(topics.mono or topics.depth) and bool(_RIGHT_TOPIC.search(topics.left))


def _further(gathered: Gathered, number: int, topics: TopicSettings, first: Rig, T_imu_body: Pose) -> Rig:
    """A further camera, whose lenses are the sides 2·number and the next."""
    left = 2 * number
    right = left if topics.depth else left + 1
    source = gathered.rest.source
    if not {left, right} <= gathered.cameras.keys() & gathered.T_body_cameras.keys():
        raise InputError(f"{source}: the calibration lacks the camera {topics.left}, or its place on the IMU")
    part = gathered.further.get(number, Part(source))
    camera = replace(
        first,
        left=gathered.cameras[left],
        right=gathered.cameras[right],
        T_imu_left=T_imu_body @ gathered.T_body_cameras[left],
        T_imu_right=T_imu_body @ gathered.T_body_cameras[right],
        time_offset_s=first.time_offset_s if part.time_offset_s is None else part.time_offset_s,
        readout_s=part.readout_s,
    )
    if not topics.depth:
        _check_stereo(camera, source)
    _check(camera, source)
    return camera.with_depth() if topics.depth else camera


def as_further_camera(camera: Rig, number: int, source: str) -> Part:
    """A rig of one camera, as the part that makes it a further camera of another."""
    lenses = camera.lenses()
    return Part(source, [lens for lens, _ in lenses], [pose for _, pose in lenses], side=2 * number)


def side_by_side(first: Pose, second: Pose) -> bool:
    """Whether two cameras with these poses can be a stereo pair."""
    baseline = second.t - first.t
    forward = first.R[:, 2]
    return bool(forward @ second.R[:, 2] >= 0.5 and abs(forward @ baseline) < 0.8 * np.linalg.norm(baseline))


def _check_stereo(rig: Rig, source: str) -> None:
    if rig.baseline_m < 1e-3:
        raise InputError(f"{source}: the two cameras are {rig.baseline_m:.2g} m apart, which is no stereo baseline")
    if not side_by_side(rig.T_imu_left, rig.T_imu_right):
        raise InputError(f"{source}: the two cameras must stand side by side and look the same way")


def _check(rig: Rig, source: str) -> None:
    if max(rig.baseline_m, *abs(rig.T_imu_left.t)) > 1e5:
        raise InputError(f"{source}: a camera is over 100 km from the IMU")
    if abs(rig.time_offset_s) > MAX_TIME_OFFSET_S:
        raise InputError(f"{source}: the time offset of {rig.time_offset_s:g} s is not in seconds")
