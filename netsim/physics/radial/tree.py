"""The shape of a radial feeder: one tree for each grid connection."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
from scipy import sparse

GRID = -1


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes in depth-first order, so that each subtree is a run of nodes. A root is its own parent.

    The branch that feeds a node has that node's number. Sums run over the last axis.
    """

    parent: np.ndarray

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def roots(self) -> np.ndarray:
        return np.flatnonzero(self.parent == np.arange(len(self)))

    @cached_property
    def root_number(self) -> np.ndarray:
        """For each node, the position of its root in `roots`."""
        return np.searchsorted(self.roots, np.arange(len(self)), side="right") - 1

    @cached_property
    def subtree_end(self) -> np.ndarray:
        end = np.arange(1, len(self) + 1)
        for node in range(len(self) - 1, -1, -1):
            end[self.parent[node]] = max(end[self.parent[node]], end[node])
        return end

    @cached_property
    def to_parent(self) -> sparse.csr_array:
        """Values at nodes, times this, are each node's sum over its children."""
        children = np.setdiff1d(np.arange(len(self)), self.roots)
        return sparse.csr_array((np.ones(len(children)), (children, self.parent[children])), (len(self), len(self)))

    def sum_downstream(self, values: np.ndarray) -> np.ndarray:
        running = _running_total(values)
        return running.take(self.subtree_end, axis=-1) - running[..., :-1]

    def sum_from_root(self, values: np.ndarray) -> np.ndarray:
        # The nodes on the way to a node are those before it, less those whose subtree has ended.
        by_end, ended = self._endings
        return values.cumsum(axis=-1) - _running_total(values.take(by_end, axis=-1)).take(ended, axis=-1)

    @cached_property
    def _endings(self) -> tuple[np.ndarray, np.ndarray]:
        by_end = np.argsort(self.subtree_end, kind="stable")
        return by_end, np.searchsorted(self.subtree_end[by_end], np.arange(len(self)), side="right")


def grow_tree(slacks: Sequence[int], ends: np.ndarray) -> tuple[Tree, np.ndarray, np.ndarray] | None:
    """The tree of all that a slack supplies, each node's number in `ends`, and its branch's row (-1 at a root).

    None with a loop, which includes two slacks that are joined.
    """
    graph = nx.MultiGraph()
    graph.add_edges_from((GRID, slack, -1) for slack in slacks)
    graph.add_edges_from((start, end, row) for row, (start, end) in enumerate(ends.tolist()))
    steps = list(nx.dfs_edges(graph, GRID))
    if sum(degree for _, degree in graph.degree([GRID, *(node for _, node in steps)])) > 2 * len(steps):
        return None
    position = {node: number for number, (_, node) in enumerate(steps)}
    parent = np.array([position[node if above == GRID else above] for above, node in steps])
    return Tree(parent), np.array(list(position)), np.array([next(iter(graph[above][node])) for above, node in steps])


def _running_total(values: np.ndarray) -> np.ndarray:
    running = np.empty((*values.shape[:-1], values.shape[-1] + 1), values.dtype)
    running[..., 0] = 0
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running
