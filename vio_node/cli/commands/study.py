"""Run one of the papers' Monte Carlo studies on all cores.

Writes results.json and report.html. The trials are seeded, so the same runs give the same figures, but for times.
At full size each takes up to ten minutes on two cores. docs/studies.md explains them.

  vio study parametrisation --out out/forms --runs 50
"""

from __future__ import annotations

import importlib
import json
import time
from argparse import ArgumentParser, Namespace

from vio_node import __version__
from vio_node.cli import options
from vio_node.errors import require
from vio_node.evaluation import pages
from vio_node.io.files import make_folder, write_text
from vio_node.studies.trials import as_json, on_all_cores

NAME = "study"
# Each study's folder, which is named after its paper.
STUDIES = {
    **dict.fromkeys(("parametrisation", "linearisation", "runtime", "ablation"), "petersen"),
    **dict.fromkeys(("mechanisation", "efficiency", "submaps"), "kleinert"),
    **dict.fromkeys(("cloning", "delay", "attitude"), "romanovas"),
    **dict.fromkeys(("coupling", "route"), "leutenegger"),
}
FORMAT_VERSION = 1
MAX_RUNS = 1_000_000


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("name", choices=STUDIES, metavar="NAME", help=f"one of: {', '.join(STUDIES)}")
    options.add_out(parser)
    parser.add_argument("--runs", type=options.between(1, MAX_RUNS), metavar="N", help="trials (default: full size)")


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    study = importlib.import_module(f"vio_node.studies.{STUDIES[arguments.name]}.{arguments.name}")
    require("plotly", "the report")
    make_folder(arguments.out)
    runs = int(arguments.runs or study.RUNS)
    began = time.monotonic()
    results = study.run(runs, on_all_cores)
    heading = {"format_version": FORMAT_VERSION, "vio_node_version": __version__, "study": arguments.name, "runs": runs}
    text = json.dumps(as_json(heading | results), indent=1, ensure_ascii=False)
    write_text(arguments.out / "results.json", text + "\n")
    write_text(arguments.out / "report.html", pages.page(f"{arguments.name}, {runs} runs", study.sections(results)))
    print(f"{runs} runs in {time.monotonic() - began:.0f} s. Report: {arguments.out / 'report.html'}")
    return 0
