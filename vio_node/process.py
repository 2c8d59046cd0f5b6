"""Settings of the whole process that make small matrices and images cheap. Only our own programs apply them."""

from __future__ import annotations

import ctypes
import os

# The options of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
KEPT_BYTES = 16 * 2**20


def tune_process(opencv: bool = True) -> None:
    """Use one thread, and keep freed memory. Call it before NumPy's first import, when BLAS reads its settings.

    A process that sees no images is spared `opencv`.
    """
    _use_one_thread(opencv)
    _keep_freed_memory()


def _use_one_thread(opencv: bool) -> None:
    """On data this small, more threads cost CPU and gain nothing."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    # Bad images are reported as one error of ours, not also by OpenCV.
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    if opencv:
        import cv2

        cv2.setNumThreads(1)


def _keep_freed_memory() -> None:
    """glibc hands each frame's temporary arrays back to the kernel. Faulting them in again is slow."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, KEPT_BYTES)
