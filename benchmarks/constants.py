"""Counts the tuning constants of the filter and its helpers, so that a new one has to be worth its place."""

from __future__ import annotations

import ast
from pathlib import Path

from benchmarks.tools import header, row

PACKAGE = Path(__file__).parents[1] / "vio_node"
# These serve only the further sensors or other estimators, or only route data.
OTHERS = ("pose_history", "sensor_channels", "gate", "driver", "frame_order", "pose_reset")
INERTIAL = ("integration", "traces", "time_shift", "bursts")


def count(package: Path) -> dict[str, int]:
    """For each module, how many numbers its constants at the top level are written with.

    Guards against dividing by zero are left out, and so are constants that only lay out an array.
    """
    files = [
        *package.glob("estimators/*.py"),
        *package.glob("estimators/vision/*.py"),
        *package.glob("estimators/ekf/**/*.py"),
    ]
    files += [file for file in package.glob("inertial/*.py") if file.stem in INERTIAL]
    counts = {}
    for file in sorted(file for file in files if file.stem not in OTHERS):
        statements = ast.parse(file.read_text()).body
        numbers = sum(_numbers(statement.value) for statement in statements if isinstance(statement, ast.Assign))
        if numbers:
            counts[str(file.relative_to(package))] = numbers
    return counts


def _numbers(node: ast.expr) -> int:
    """A formula such as `3 * SECOND_NS // 10` is one number, and a list or a record has one for each entry."""
    if isinstance(node, ast.Constant):
        return int(type(node.value) in (int, float) and abs(node.value) > 1e-5)
    if isinstance(node, ast.BinOp):
        return int(bool(_numbers(node.left) + _numbers(node.right)))
    if isinstance(node, ast.Name):
        return int(node.id == "SECOND_NS")
    if isinstance(node, ast.List | ast.Tuple):
        return sum(map(_numbers, node.elts))
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name in ("np.array", "np.eye", "np.empty", "slice"):
            return 0
        if name == "np.repeat":
            return _numbers(node.args[0])
        # The first argument of a χ² quantile is its degrees of freedom.
        arguments = node.args[1:] if name.startswith("chi2") else node.args
        return min(sum(map(_numbers, arguments)), 1) + sum(_numbers(keyword.value) for keyword in node.keywords)
    return 0


def constants(_: object) -> None:
    """Print each module's count, and their sum."""
    counts = count(PACKAGE)
    header("Module", "Tuning constants")
    for name, numbers in counts.items():
        row(f"`{name}`", numbers)
    row("All", sum(counts.values()))
