"""The shape of a radial feeder: one tree for each grid connection."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
from scipy import sparse

from netsim.errors import InputError

GRID = -1
MOST_NAMED = 12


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


def grow_tree(
    name: str, slacks: Sequence[int], ends: np.ndarray, elements: Sequence[str], buses: Sequence[str]
) -> tuple[Tree, np.ndarray, np.ndarray]:
    """The tree of all that a slack supplies, each node's number in `ends`, and its branch's row (-1 at a root)."""
    graph = nx.MultiGraph()
    graph.add_edges_from((GRID, slack, -1) for slack in slacks)
    graph.add_edges_from((start, end, row) for row, (start, end) in enumerate(ends.tolist()))
    steps = list(nx.dfs_edges(graph, GRID))
    if sum(degree for _, degree in graph.degree([GRID, *(node for _, node in steps)])) > 2 * len(steps):
        raise InputError(_describe_loop(name, nx.find_cycle(graph, GRID), elements, buses))
    position = {node: number for number, (_, node) in enumerate(steps)}
    parent = np.array([position[node if above == GRID else above] for above, node in steps])
    return Tree(parent), np.array(list(position)), np.array([next(iter(graph[above][node])) for above, node in steps])


def _describe_loop(name: str, loop: list[tuple[int, int, int]], elements: Sequence[str], buses: Sequence[str]) -> str:
    passed = [buses[start] if start != GRID else "the external grid" for start, _, _ in loop]
    branches = [elements[row] for _, _, row in loop if row >= 0]
    advice = "Make them one element with parallel = 2, or open one" if len(loop) == 2 else "Open one of these"
    return (
        f"{name}: markets need a radial feeder, but there is a loop through {_listed(passed)}, made of "
        f"{_listed(branches)}. {advice}; `check` takes a meshed network as it is"
    )


def _listed(names: list[str]) -> str:
    names = [name for name in names if name]
    return ", ".join(names[:MOST_NAMED]) + (f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else "")


def _running_total(values: np.ndarray) -> np.ndarray:
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1), values.dtype)
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running
