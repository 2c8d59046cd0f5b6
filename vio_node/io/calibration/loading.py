"""From paths to a rig."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from vio_node.errors import InputError
from vio_node.geometry.rig import Rig
from vio_node.io.calibration import basalt, camera_info, depthai, euroc, kalibr, okvis, opencv, orbslam, vins, zed
from vio_node.io.calibration.parts import Part, assemble, side_named
from vio_node.io.text.documents import Document, read_document
from vio_node.settings import DEFAULT_TOPICS, TopicSettings

FORMATS = {
    "Kalibr, OpenVINS": kalibr,
    "EuRoC, Kimera": euroc,
    "VINS-Mono, VINS-Fusion": vins,
    "Basalt": basalt,
    "ORB-SLAM3": orbslam,
    "OKVIS": okvis,
    "OpenCV": opencv,
    "ZED": zed,
    "DepthAI": depthai,
}


def read_part(document: Document, topics: TopicSettings = DEFAULT_TOPICS) -> Part:
    """What one parsed file says about the rig, in whichever format it is."""
    for reader in FORMATS.values():
        if reader.recognises(document):
            return reader.read(document, topics)
    raise document.error(f"is not a calibration in a known format ({', '.join(FORMATS)}, camera_info)")


def read_documents(paths: Sequence[Path], cameras: int = 1) -> list[Document]:
    """Parse calibration files. An EuRoC folder stands for its sensor files."""
    documents = (read_document(file) for path in paths for file in _files(path, cameras))
    return [each for document in documents for each in _followed(document)]


def _followed(document: Document) -> list[Document]:
    """OpenVINS's estimator_config.yaml stands for the two files that it names."""
    keys = [key for key in ("relative_config_imucam", "relative_config_imu") if key in document]
    names = [document[key].text() for key in keys]
    if "" in names:
        raise document[keys[names.index("")]].error("names no file")
    return [read_document(Path(document.source).parent / name) for name in names] or [document]


def read_parts(paths: Sequence[Path], topics: TopicSettings = DEFAULT_TOPICS) -> list[Part]:
    """What each of these files or EuRoC folders says about the rig."""
    return parts_of(read_documents(paths, len(topics.per_camera())), topics)


def parts_of(documents: Sequence[Document], topics: TopicSettings) -> list[Part]:
    """What parsed files say about the rig. `topics` say which images camera_info files are for."""
    rectified = topics.is_rectified()
    infos = [camera_info.read(document, rectified) for document in documents if camera_info.recognises(document)]
    parts = [read_part(document, topics) for document in documents if not camera_info.recognises(document)]
    if not infos:
        return parts
    if len(infos) != 2 and not ((topics.mono or topics.depth) and len(infos) == 1):
        raise InputError(f"{infos[0].source}: camera_info files come in pairs, left then right")
    if [side_named(Path(info.source).name) for info in infos] == [1, 0]:
        infos.reverse()
    return [*parts, camera_info.join(infos)]


def load_rig(paths: Sequence[Path], topics: TopicSettings = DEFAULT_TOPICS) -> Rig:
    """The rig that these files or EuRoC folders describe, with the sensors that `topics` ask for."""
    return assemble(read_parts(paths, topics), topics)


def _files(path: Path, cameras: int) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    files = euroc.files_of(path)
    if not files:
        raise InputError(f"{path}: is a folder without EuRoC's cam0/sensor.yaml; name the calibration files")
    further = (euroc.root_of(path) / f"cam{number}/sensor.yaml" for number in range(2, 2 * cameras))
    return files + [file for file in further if file.exists()]
