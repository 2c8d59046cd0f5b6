"""Accuracy and consistency over scenes drawn at random. A few scenes can be tuned to; a distribution cannot."""

from __future__ import annotations

import os
import subprocess
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks.tools import Bench, header, row

# What each set-up needs rendered beside the front pair, and its options.
SET_UPS = {
    "rear": (("rear",), ("--pair", "cam2", "cam3")),
    "depth": (("depth",), ("--depth", "depth0")),
    "free": (("free",), ()),
    "wheels": ((), ("--wheels", "wheel0")),
    "gnss": ((), ("--gnss", "gnss0")),
    "keyframe": ((), ("--estimator", "keyframe")),
    "ekf-mono": ((), ("--estimator", "ekf-mono")),
}
INDOORS = ("warehouse", "mine")
WORST = 5
FIRST_STAMP_S = 1_700_000_000
# A restart that comes this soon after the light has returned is one in darkness.
DARK_MARGIN_S = 1.0


@dataclass(frozen=True)
class Run:
    """One seed's figures. Those of a run that was refused are infinite."""

    seed: int
    scene: dict[str, Any]
    ate_m: float = np.inf
    ate_percent: float = np.inf  # of the path
    nees: float = np.inf
    restarts: int = 0  # outside darkness
    coverage: float = 0.0
    faults: tuple[str, ...] = ()

    @property
    def about(self) -> str:
        """The robot, the place, the rig and the troubles."""
        return ", ".join([self.scene["about"], *self.scene["troubles"]])


def drawn(bench: Bench, seeds: Sequence[int], set_ups: Sequence[str]) -> None:
    """Print the distribution with one pair and with each other set-up, and the worst seeds of each."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        scenes = dict(zip(seeds, pool.map(bench.drawn_scene, seeds), strict=True))
        runs: dict[str, list[Run]] = {}
        # Those that render more go first, since the pair alone can use their recordings.
        for name in [*set_ups, "one pair"]:
            chosen = [seed for seed in seeds if _suits(scenes[seed], name)]
            runs[name] = list(pool.map(lambda seed, name=name: _run(bench, seed, scenes[seed], name), chosen))
    pairs = runs.pop("one pair")
    _print_distributions({"one pair": pairs} | {name: each for name, each in runs.items() if each}, pairs)
    for name, each in {"one pair": pairs, **runs}.items():
        _print_worst(name, each)


def _suits(scene: dict[str, Any], set_up: str) -> bool:
    if set_up == "depth":
        return any(place in scene["about"] for place in INDOORS)
    return set_up in scene or set_up not in ("wheels", "gnss")


def _run(bench: Bench, seed: int, scene: dict[str, Any], set_up: str) -> Run:
    extras, options = SET_UPS.get(set_up, ((), ()))
    recording = bench.drawn(seed, *extras)
    bench.recording(recording)
    try:
        figures = bench.run(recording, *options)
    except subprocess.CalledProcessError:
        return Run(seed, scene)
    start_s, end_s = scene["troubles"].get("dark", (np.inf, np.inf))
    times_s = [restart["time_s"] - FIRST_STAMP_S for restart in figures["restarts"]]
    restarts = sum(not start_s <= time_s <= end_s + DARK_MARGIN_S for time_s in times_s)
    ate_m = figures["ate_m"]
    faults = tuple(finding["code"] for finding in figures["findings"] if finding["fault"])
    percent = 100 * ate_m / figures["path_m"]
    return Run(seed, scene, ate_m, percent, figures["position_nees"], restarts, figures["coverage"], faults)


def _print_distributions(runs: dict[str, list[Run]], pairs: list[Run]) -> None:
    spread = "median", "9 in 10", "worst"
    ate = (f"ATE, % of the path: {spread[0]}", *spread[1:])
    nees = (f"NEES: {spread[0]}", *spread[1:])
    header("Set-up", "Seeds", "Refused", "Restarted", *ate, *nees, "ATE over one pair's: geometric mean", "worst")
    pair_ates_m = {run.seed: run.ate_m for run in pairs}
    for name, each in runs.items():
        refused = sum(np.isinf(run.ate_m) for run in each)
        ratios = [run.ate_m / pair_ates_m[run.seed] for run in each if np.isfinite(run.ate_m + pair_ates_m[run.seed])]
        row(
            name,
            len(each),
            refused,
            sum(run.restarts > 0 for run in each),
            *(f"{figure:.2f}" for figure in _spread([run.ate_percent for run in each])),
            *(f"{figure:.1f}" for figure in _spread([run.nees for run in each])),
            *((f"{geometric_mean(ratios):.2f}", f"{max(ratios):.2f}") if ratios and each is not pairs else ("", "")),
        )


def _spread(values: list[float]) -> tuple[float, float, float]:
    """The median, the least value that nine in ten do not exceed, and the largest."""
    return float(np.median(values)), float(np.quantile(values, 0.9, method="inverted_cdf")), max(values)


def _print_worst(name: str, runs: list[Run]) -> None:
    worst = {run.seed: run for run in sorted(runs, key=lambda run: -run.ate_percent)[:WORST]}
    worst |= {run.seed: run for run in sorted(runs, key=lambda run: -run.nees)[:WORST]}
    worst |= {run.seed: run for run in runs if run.restarts}
    faults = Counter(code for run in runs for code in run.faults)
    print(f"\nThe least coverage, {name}: {min((run.coverage for run in runs), default=0):.2f}. Faults: {dict(faults)}")
    print(f"\nThe worst seeds, {name}:\n")
    header("Seed", "ATE, m", "% of the path", "NEES", "Restarts", "Scene")
    for run in worst.values():
        row(run.seed, f"{run.ate_m:.3f}", f"{run.ate_percent:.2f}", f"{run.nees:.1f}", run.restarts, run.about)
