"""Finds the compiled loops, which colcon and pip build. Each has a twin in NumPy that stands in where it is missing."""

from __future__ import annotations

import ctypes
from pathlib import Path

import vio_node


def load_kernel(folder: str, name: str) -> ctypes.CDLL | None:
    """The library built from `name`.c in a folder of the package, if there is one that loads."""
    for root in vio_node.__path__:
        for path in Path(root, folder).glob(f"_{name}*.so"):
            try:
                return ctypes.CDLL(str(path))
            except OSError:
                continue
    return None
