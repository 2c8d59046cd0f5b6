"""One thread per process: on matrices and images this small, more threads cost CPU and gain nothing."""

from __future__ import annotations

import os


def use_one_thread() -> None:
    """Hold BLAS and OpenCV to one thread. Call it before NumPy is first imported, when BLAS reads the environment."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    # Bad images are reported as one error of ours, not also by OpenCV.
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    import cv2

    cv2.setNumThreads(1)
