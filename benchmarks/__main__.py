"""Measure vio_node and print Markdown tables. Scenes are rendered once, into the cache folder."""

from __future__ import annotations

import argparse
import os
import sys
from functools import partial
from pathlib import Path

from vio_node.process import tune_process

# These need no shared folder.
SIMULATED = {"endurance", "route", "constants"}


def main() -> None:
    """Run the parts that the command line names."""
    tune_process()
    from benchmarks import (
        broad,
        constants,
        cost,
        dataset,
        drawn,
        endurance,
        estimators,
        field,
        field_maps,
        link,
        merging,
        route,
        scenes,
        sensors,
        target,
    )
    from benchmarks.tools import Bench

    parts = {
        "scenes": scenes.accuracy,
        "field": field.field,
        "live-cost": cost.live_cost,
        "link-cost": link.link_cost,
        "presets": scenes.presets,
        "family": estimators.family,
        "one-camera": estimators.one_camera,
        "wheels": sensors.wheels,
        "gnss": sensors.gnss,
        "cameras": sensors.cameras,
        "field-loops": field_maps.field_loops,
        "another-day": field_maps.another_day,
        "merging": merging.merging,
        "floor-plan": field_maps.floor_plan,
        "daily-use": field_maps.daily_use,
        "route": route.route,
        "broad": broad.broad,
        "aprilgrid": target.real,
        "endurance": endurance.endurance,
        "constants": constants.constants,
    }
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    choices = f"all, or any of {', '.join(parts)} (default: scenes); or dataset DIR, for sequences of your own"
    choices += f"; or drawn FIRST LAST, for scenes drawn from these seeds, and then any of {', '.join(drawn.SET_UPS)}"
    parser.add_argument("parts", nargs="*", metavar="PART", help=choices)
    default_cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "vio_node")
    parser.add_argument("--cache", type=Path, default=default_cache, help="for scenes and results, about 10 GB")
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).parents[2] / "shared", help="holds bench/ and data/"
    )
    arguments = parser.parse_args()
    if arguments.parts[:1] == ["dataset"]:
        if len(arguments.parts) != 2:
            parser.error("dataset takes one folder")
        dataset.dataset(Path(arguments.parts[1]).resolve(), arguments.cache.resolve())
        return
    chosen = list(parts) if arguments.parts == ["all"] else arguments.parts or ["scenes"]
    if chosen[0] == "drawn":
        seeds = chosen[1:3]
        set_ups = chosen[3:]
        if len(seeds) < 2 or not all(map(str.isdecimal, seeds)) or not set(set_ups) <= set(drawn.SET_UPS):
            parser.error(f"drawn takes a first and a last seed, and then any of {', '.join(drawn.SET_UPS)}")
        parts["drawn"] = partial(drawn.drawn, seeds=range(int(seeds[0]), int(seeds[1]) + 1), set_ups=set_ups)
        chosen = ["drawn"]
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    if set(chosen) - SIMULATED and not (arguments.shared / "bench").is_dir():
        parser.error(f"{arguments.shared} has no bench folder; name the right one with --shared")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        parts[name](Bench(arguments.shared.resolve(), arguments.cache.resolve()))


if __name__ == "__main__":
    sys.exit(main())
