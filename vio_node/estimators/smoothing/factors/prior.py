"""What is left of everything that has been marginalised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.smoothing.solver import Quadratic, marginalise
from vio_node.geometry.arrays import Array


@dataclass(frozen=True)
class Prior:
    """A quadratic cost about the present values, over unknowns with rising keys that outlast any renumbering.

    H stays as it was where it was linearised. When the values move, only g follows.
    """

    keys: Array
    H: Array
    g: Array

    @staticmethod
    def of(keys: Array, H: Array, g: Array) -> Prior:
        """A prior from H and g, without the unknowns about which they say nothing."""
        used = np.flatnonzero(H.diagonal())
        H = H[used][:, used]
        return Prior(keys[used], (H + H.T) / 2, g[used])

    def among(self, keys: Array) -> Quadratic:
        """This prior as a cost over a system's columns, whose keys are given."""
        return Quadratic(keys.searchsorted(self.keys), self.H, self.g)

    def plus(self, keys: Array, H: Array, g: Array) -> Prior:
        """This prior with more information on the unknowns that have these keys."""
        at = self.keys.searchsorted(keys)
        total = self.H.copy()
        pull = self.g.copy()
        total[np.ix_(at, at)] += H
        pull[at] += g
        return Prior(self.keys, total, pull)

    def loosened(self, keys: Array, sigmas: Array) -> Prior:
        """This prior after the unknowns with these keys have taken independent random steps of these σ."""
        at = self.keys.searchsorted(keys)
        U = self.H[:, at] * sigmas
        gain = np.linalg.solve(U[at] * sigmas[:, None] + np.eye(len(at)), U.T).T
        return Prior(self.keys, self.H - gain @ U.T, self.g - gain @ (sigmas * self.g[at]))

    def forgetting(self, keys: Array) -> Prior:
        """This prior with the unknowns that have these keys marginalised. They stay listed, with no information."""
        leaving = np.isin(self.keys, keys)
        H = np.zeros_like(self.H)
        g = np.zeros_like(self.g)
        staying = np.flatnonzero(~leaving)
        H[np.ix_(staying, staying)], g[staying] = marginalise(self.H, self.g, np.flatnonzero(leaving), staying)
        return Prior(self.keys, H, g)
