"""Fast DDS fills a node's whole shared-memory segment at the start. One that sends no images can do with less."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vio_node.resources import config_file

PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
# Seconds of the estimator's messages, or the mapper's largest cloud.
_SMALL_BYTES = {"segment_size": 8 * 2**20}


@contextmanager
def small_segment() -> Iterator[None]:
    """A node that is made in this block gets a smaller segment, if the profile is one of ours."""
    variable = next((name for name in PROFILE_VARIABLES if _is_ours(os.environ.get(name, ""))), None)
    if variable is None:
        yield
        return
    profile = os.environ[variable]
    text = Path(profile).read_text()
    for tag, size in _SMALL_BYTES.items():
        text = re.sub(rf"<{tag}>\d+", f"<{tag}>{size}", text)
    with tempfile.NamedTemporaryFile("w", prefix="vio_node_", suffix=".xml") as file:
        file.write(text)
        file.flush()
        os.environ[variable] = file.name
        try:
            yield
        finally:
            os.environ[variable] = profile


def _is_ours(path: str) -> bool:
    ours = config_file(Path(path).name)
    return Path(path).is_file() and ours.is_file() and ours.read_bytes() == Path(path).read_bytes()
