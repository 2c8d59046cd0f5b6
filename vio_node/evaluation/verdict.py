"""A run in a few sentences, for the top of its report."""

from __future__ import annotations

from typing import Any

import numpy as np

from vio_node.estimators.interface import Status
from vio_node.geometry.arrays import Array

GOOD_TRACKED_SHARE = 0.95
GOOD_ERROR_SHARE = 0.02  # of the path, and a centimetre more
# The NEES of one run scatters widely about 3.
HONEST_NEES = (0.3, 12.0)


def length_text(metres: float) -> str:
    """A length with three digits, in the unit that suits it."""
    if metres < 0.1:
        return f"{1e3 * metres:.3g} mm"
    return f"{metres:.3g} m" if metres < 999.5 else f"{metres / 1e3:.3g} km"


def verdict(summary: dict[str, Any], statuses: Array) -> tuple[bool, str]:
    """Whether the run went well, and why that is said."""
    tracked = np.count_nonzero(statuses == Status.TRACKING) / max(summary["frames"], 1)
    faults = [finding["code"] for finding in summary["findings"] if finding["fault"]]
    restarts = len(summary["restarts"])
    good = tracked >= GOOD_TRACKED_SHARE and not faults and not restarts
    sentences = [f"It tracked in {tracked:.1%} of the frames."]
    if restarts:
        sentences.append(f"Restarts of the estimator: {restarts}.")
    if faults:
        sentences.append(f"Faults found: {', '.join(faults)}.")
    errors = summary.get("errors")
    if errors is None:
        sentences.append("There is no ground truth, so the error is not known.")
    else:
        sentences.append(f"The error is {length_text(errors['ate_m'])} on a path of {length_text(errors['path_m'])}.")
        good = good and errors["ate_m"] <= GOOD_ERROR_SHARE * errors["path_m"] + 0.01
        if errors["position_nees"] > HONEST_NEES[1]:
            sentences.append("The covariance claims more than that.")
            good = False
        else:
            is_wide = errors["position_nees"] < HONEST_NEES[0]
            sentences.append("The covariance is wider than need be." if is_wide else "The covariance fits it.")
    return bool(good), " ".join(sentences)
