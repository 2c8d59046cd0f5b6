"""How well the graph knows one keyframe from another: a bound from the tightest chain of edges between them."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import lever_arm_jacobian, turn_covariance
from vio_node.mapping.store.atlas import Atlas

# An error of rotation counts for as much as it moves a point this far away.
REACH_M = 5.0


def edge_errors(atlas: Atlas, rows: Array, pivot: Array) -> Array:
    """The covariances (n, 6, 6) of these edges, in the map's axes and as felt at one point, where they add up."""
    edges = atlas.edges[rows]
    nodes = atlas.nodes
    return sandwich(
        lever_arm_jacobian(pivot - nodes["t"][edges["b"]]), turn_covariance(nodes["R"][edges["a"]], edges["covariance"])
    )


class Chains:
    """The tightest chain from one node to each of the others."""

    def __init__(self, atlas: Atlas, source: int) -> None:
        self._atlas = atlas
        self._source = source
        edges = atlas.edges
        count = len(atlas.nodes)
        cost = np.einsum("nii,i->n", edges["covariance"], np.repeat([1.0, REACH_M**2], 3))
        # Of parallel edges the tightest counts.
        order = np.argsort(cost, kind="stable")
        pairs, first = np.unique((edges["a"] * count + edges["b"])[order], return_index=True)
        rows = order[first]
        graph = csr_matrix((cost[rows], divmod(pairs, count)), (count, count))
        self._cost, self._parents = csgraph.dijkstra(graph, False, source, return_predecessors=True)
        self._edges = np.zeros(count, np.intp)
        a = edges["a"][rows]
        b = edges["b"][rows]
        for child, parent in ((a, b), (b, a)):
            used = self._parents[child] == parent
            self._edges[child[used]] = rows[used]

    def covariance(self, node: int, pivot: Array) -> Array | None:
        """The covariance (6, 6) of a node's pose relative to the source, at a point and in the map's axes. None if
        no chain leads there.
        """
        if np.isinf(self._cost[node]):
            return None
        chain = []
        while node != self._source:
            chain.append(node)
            node = self._parents[node]
        return edge_errors(self._atlas, self._edges[chain], pivot).sum(axis=0)

    def covariances(self, pivot: Array) -> Array:
        """The same for every node (n, 6, 6); zero where no chain leads."""
        totals = np.zeros((len(self._cost), 6, 6))
        reached = np.flatnonzero(self._parents >= 0)
        totals[reached] = edge_errors(self._atlas, self._edges[reached], pivot)
        for node in reached[np.argsort(self._cost[reached], kind="stable")]:
            totals[node] += totals[self._parents[node]]
        return totals
