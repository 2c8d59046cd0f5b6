"""Runs seeded trials on all cores, and sums them up."""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from vio_node.geometry.arrays import Array

BOUNDS = np.array([0.5, 1.0, 2.0, 3.0])
GAUSSIAN_SHARES = np.array([38.29, 68.27, 95.45, 99.73])
RESAMPLES = 400
# Each figure of a run from the time at which it broke down.
FAILED = np.inf
# A function and its arguments.
Task = tuple[Any, ...]
Workers = Callable[[Sequence[Task]], list[Any]]


def on_all_cores(jobs: Sequence[Task]) -> list[Any]:
    """Run the jobs in one process for each core. The results are in the order of the jobs."""
    cores = min(len(os.sched_getaffinity(0)), len(jobs))
    with multiprocessing.get_context("fork").Pool(cores, _leave_signals_to_parent) as pool:
        return list(tqdm(pool.imap(_call, jobs), total=len(jobs), unit="batch", disable=None, leave=False))


def in_turn(jobs: Sequence[Task]) -> list[Any]:
    """Run the jobs one after another, in this process."""
    return list(map(_call, jobs))


def _call(job: Task) -> Any:
    return job[0](*job[1:])


def _leave_signals_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def interval(values: Any, statistic: Callable[..., Array] = np.mean) -> dict[str, Any]:
    """A statistic over the first axis, the runs, and its 95% bootstrap interval. A median may take FAILED runs."""
    values = np.asarray(values)
    picks = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    ranked = np.sort(statistic(values[picks], axis=1), axis=0)
    tail = RESAMPLES // 40
    return {"value": statistic(values, axis=0), "low": ranked[tail], "high": ranked[-1 - tail]}


def medians(values: Any) -> dict[str, Any]:
    """As `interval`, with the count of the runs that FAILED. They rank as the worst."""
    values = np.asarray(values)
    failed = np.isinf(values).reshape(len(values), -1).any(axis=1)
    return interval(values, np.median) | {"failed": int(np.count_nonzero(failed))}


def as_json(results: Any) -> Any:
    """Results with lists for their arrays, and None for a figure that FAILED."""
    if isinstance(results, dict):
        return {key: as_json(value) for key, value in results.items()}
    if isinstance(results, np.ndarray | np.generic):
        return as_json(results.tolist())
    if isinstance(results, list | tuple):
        return [as_json(value) for value in results]
    return None if results == FAILED else results


def shown(result: dict[str, Any], index: Any = ()) -> str:
    """One entry of an `interval` as text, such as "0.52 (0.48 to 0.57)"."""
    value, low, high = (float(np.asarray(result[key])[index]) for key in ("value", "low", "high"))
    return f"{value:.3g} ({low:.3g} to {high:.3g})"


def inside(errors: Array, variances: Array) -> Array:
    """Whether each error is within each of the BOUNDS, on a new last axis."""
    return errors[..., None] ** 2 < variances[..., None] * BOUNDS**2


def informativity(shares: Array) -> Array:
    """Percentage points more inside the BOUNDS than a Gaussian has. Below zero is overconfident."""
    return 100 * shares - GAUSSIAN_SHARES
