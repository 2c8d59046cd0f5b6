"""Finds the compiled loops, which colcon and pip build. Each has a twin in NumPy that stands in where it is missing."""

from __future__ import annotations

import ctypes
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import vio_node

VERSION = 4  # as in kernel.h


class Kernel:
    """A library built from C. kernel.h says what its functions take."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.PyDLL(str(path))
        if ctypes.c_int.in_dll(self._library, "vio_version").value != VERSION:
            raise ValueError(f"{path} is from another version")
        self._functions: dict[str, Any] = {}

    def __call__(self, name: str, *arguments: NDArray[Any] | float) -> None:
        """Call one of its functions. Results are written into the arrays that are given for them."""
        if name not in self._functions:
            function = self._library[f"vio_{name}"]
            function.argtypes = [ctypes.py_object]
            function.restype = None
            self._functions[name] = function
        self._functions[name](arguments)


def load_kernel(folder: str, name: str) -> Kernel | None:
    """The library built from `name`.c in a folder of the package, if there is one that loads."""
    for root in vio_node.__path__:
        for suffix in (sysconfig.get_config_var("EXT_SUFFIX"), ".so"):
            try:
                return Kernel(Path(root, folder, f"_{name}{suffix}"))
            except (OSError, ValueError):
                continue
    return None


def doubles(values: NDArray[Any]) -> NDArray[Any]:
    """An array as the kernels take it: contiguous, in double precision."""
    return np.ascontiguousarray(values, float)
