"""A rig's calibration, as the Python API holds it."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vio_node.api.checks import FilePath, checked_path, checked_paths
from vio_node.errors import ImageSizeError, InputError
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import parts_of, read_documents
from vio_node.io.calibration.parts import NOISE_KEYS, assemble, assemble_imu, gather
from vio_node.io.calibration.remarks import notes_on
from vio_node.io.files import write_text
from vio_node.io.text.documents import Document, parse_document
from vio_node.settings import MAX_CAMERAS, TopicSettings

_EVERY_LENS = TopicSettings(pairs=", ".join(f"cam{2 * pair} cam{2 * pair + 1}" for pair in range(1, MAX_CAMERAS)))
_NUMBERS = "Calibration.from_numbers"


@dataclass(frozen=True, eq=False)
class Camera:
    """One lens and its place on the IMU. Sizes are in pixels, and the top left pixel's centre is 0, 0."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    T_imu_camera: ArrayLike
    """4x4, in metres. It takes a point from the camera's axes (x right, y down, z forward) into the IMU's."""
    distortion: str = "radtan"
    """"radtan" with OpenCV's 4, 5 or 8 coefficients, or "equidistant" with 4."""
    coefficients: Sequence[float] = ()
    """Empty for an image without distortion."""
    projection: str = "pinhole"
    """Or Kalibr's "omni", "ds" or "eucm"."""
    projection_parameters: Sequence[float] = ()
    """Those of these three: xi; xi and alpha; alpha and beta."""
    time_offset_s: float = 0.0
    """Added to an image's stamp, it gives the IMU's time. The left camera's counts for its pair."""
    readout_s: float | None = None
    """From the first row's exposure to the last's: 0 for a global shutter, None if unknown."""


class Calibration:
    """The calibration of a rig, to give to an `Odometer`. Make one with `load_calibration` or `from_numbers`."""

    def __init__(self, documents: list[Document]) -> None:
        # Not a rig yet: the odometer's settings say which sensors are needed, and whether the images are rectified.
        self._documents = documents
        self._paths: list[Path] = []
        self._rig: ImuRig | None = None  # where the documents were written from one, which rounds it

    def __repr__(self) -> str:
        return f"<calibration from {', '.join(document.source for document in self._documents)}>"

    @staticmethod
    def from_numbers(cameras: Sequence[Camera], imu_noise: Mapping[str, float] | None = None) -> Calibration:
        """From each lens in turn, the left of a pair before its right, and the IMU's noise under Kalibr's keys."""
        if not isinstance(cameras, Sequence) or not all(isinstance(camera, Camera) for camera in cameras):
            raise InputError(f"{_NUMBERS}: needs a list of Camera, not {str(cameras)[:80]}")
        if len(cameras) > 2 * MAX_CAMERAS:
            raise InputError(f"{_NUMBERS}: takes up to {2 * MAX_CAMERAS} cameras, not {len(cameras)}")
        if not isinstance(imu_noise, Mapping | None) or not set(imu_noise or ()) <= set(NOISE_KEYS):
            raise InputError(f"{_NUMBERS}: imu_noise takes the keys {', '.join(NOISE_KEYS)}, not {str(imu_noise)[:80]}")
        entries = {f"cam{number}": _entry_of(camera) for number, camera in enumerate(cameras)}
        calibration = Calibration([Document({**entries, "imu0": dict(imu_noise or {})}, _NUMBERS)])
        calibration._lenses()
        return calibration

    @property
    def cameras(self) -> list[Camera]:
        """Each lens in turn, as `from_numbers` takes them."""
        rig = self._lenses()
        if not isinstance(rig, Rig):
            return []
        return [
            Camera(
                width=lens.width,
                height=lens.height,
                fx=lens.fx,
                fy=lens.fy,
                cx=lens.cx,
                cy=lens.cy,
                T_imu_camera=T_imu_camera.matrix(),
                distortion=lens.distortion,
                coefficients=lens.coefficients,
                projection=lens.projection,
                projection_parameters=lens.shape,
                time_offset_s=camera.time_offset_s,
                readout_s=camera.readout_s,
            )
            for camera in rig.cameras
            for lens, T_imu_camera in camera.lenses()
        ]

    @property
    def imu_noise(self) -> dict[str, float]:
        """The IMU's noise densities, as `from_numbers` takes them."""
        return asdict(self._lenses().imu_noise)

    def save(self, file: FilePath) -> None:
        """Write one file in Kalibr's format, which `load_calibration`, `vio run` and the nodes read."""
        write_text(checked_path(file, "Calibration.save"), kalibr.dumps(self._lenses()))

    def _lenses(self) -> ImuRig:
        """Every lens that is described. Nothing says yet which of them pair up, so each stands as a camera alone."""
        if self._rig is not None:
            return self._rig
        parts = parts_of(self._documents_for(_EVERY_LENS), _EVERY_LENS)
        gathered = gather(parts)
        imu = assemble_imu(parts)
        T_imu_body = (gathered.rest.T_body_imu or Pose.identity()).inverse()
        lenses = []
        for side, lens in sorted(gathered.cameras.items()):
            if side not in gathered.T_body_cameras:
                raise InputError(f"{gathered.rest.source}: the calibration lacks the camera-IMU transform of cam{side}")
            pose = T_imu_body @ gathered.T_body_cameras[side]
            pair = gathered.further.get(side // 2, gathered.rest)
            offset_s = gathered.rest.time_offset_s if pair.time_offset_s is None else pair.time_offset_s
            alone = Rig(left=lens, right=lens, T_imu_left=pose, T_imu_right=pose, **vars(imu))
            lenses.append(replace(alone, time_offset_s=offset_s or 0.0, readout_s=pair.readout_s))
        return replace(lenses[0], others=tuple(lenses[1:])) if lenses else imu

    def _documents_for(self, topics: TopicSettings) -> list[Document]:
        """An EuRoC folder's further cameras are read only when they are wanted."""
        cameras = len(topics.per_camera())
        if cameras > 1 and any(map(os.path.isdir, self._paths)):
            return read_documents(self._paths, cameras)
        return self._documents


def load_calibration(files: FilePath | Iterable[FilePath], *, imu_only: bool = False) -> Calibration:
    """Read one or several calibration files, in any format that `vio run --calibration` takes.

    Later files override earlier ones, and an EuRoC folder stands for its sensor files. Raises InputError if a file
    cannot be read, or if none describes a camera although the rig is not `imu_only`.
    """
    paths = checked_paths(files, "load_calibration")
    calibration = Calibration(read_documents(paths))
    calibration._paths = [path.absolute() for path in paths]
    # The odometer's settings may still give the images' size.
    with suppress(ImageSizeError):
        rig_of_calibration(calibration, TopicSettings(mono=True, inertial=False, cameras=not imu_only), tell=False)
    return calibration


def calibration_of_rig(rig: ImuRig, source: str) -> Calibration:
    """The calibration that gives exactly this rig."""
    calibration = Calibration([parse_document(kalibr.dumps(rig), source)])
    calibration._rig = rig
    return calibration


def rig_of_calibration(calibration: Calibration, topics: TopicSettings, tell: bool = True) -> ImuRig:
    """The rig with the sensors that the settings ask for. Raises InputError if one of them is missing.

    With `tell`, the log gets the notes on how the files were read.
    """
    rig = calibration._rig
    wanted = [(bool(camera.depth), not camera.mono) for camera in topics.per_camera()]
    if isinstance(rig, Rig) and [(camera.has_depth, camera.is_stereo) for camera in rig.cameras] == wanted:
        return rig
    parts = parts_of(calibration._documents_for(topics), topics)
    for note in notes_on(parts, topics) if tell and wanted else ():
        logging.getLogger("vio_node").warning(note)
    return assemble(parts, topics) if wanted else assemble_imu(parts)


def _entry_of(camera: Camera) -> dict[str, Any]:
    """A camera as in Kalibr's file, so that the same reader checks it."""
    entry = {
        "resolution": [camera.width, camera.height],
        "camera_model": camera.projection,
        "intrinsics": [*_listed(camera.projection_parameters), camera.fx, camera.fy, camera.cx, camera.cy],
        "distortion_model": camera.distortion,
        "distortion_coeffs": _listed(camera.coefficients),
        "T_imu_cam": _listed(camera.T_imu_camera),
        "timeshift_cam_imu": camera.time_offset_s,
    }
    return entry if camera.readout_s is None else entry | {"readout_time": camera.readout_s}


def _listed(values: ArrayLike) -> list[float]:
    try:
        return list(np.asarray(values, float).ravel().tolist())
    except (TypeError, ValueError) as error:
        raise InputError(f"{_NUMBERS}: {str(values)[:80]} is not an array of numbers") from error
