"""Quantiles of the χ² distribution, for gates."""

from __future__ import annotations

from scipy.special import chdtri

# The share of good measurements that a gate passes, unless there is a reason for another.
GATE_PROBABILITY = 0.999


def chi2_quantile(degrees_of_freedom: int, probability: float) -> float:
    """The squared Mahalanobis distance under which this share of Gaussian errors falls."""
    return float(chdtri(degrees_of_freedom, 1 - probability))


def chi2_gate(degrees_of_freedom: int, probability: float) -> float:
    """The same to three digits, as tables give it: `chi2_gate(3, 0.999)` is 16.3."""
    return float(f"{chi2_quantile(degrees_of_freedom, probability):.3g}")
