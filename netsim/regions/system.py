"""The linear system in outputs and demands whose shadow on the outputs is a region."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from netsim.wording import some

NEGLIGIBLE_DUAL = 1e-7
# A reactive power that is free counts as one more user, whose name starts with this.
REACTIVE_USER = "the reactive power of "
# In the name of a row that stands for several limits.
BETWEEN_CAUSES = "\n"


@dataclass(frozen=True, eq=False)
class System:
    """`matrix @ injection_mw <= bound_mw`, where a user injects `base_mw`, plus its output, less its elastic demand.

    The users at the positions `axes` have an output, from `output_min_mw` up. `margin_mw` is a row's whole margin.
    Inverters end the outputs at `output_max_mw`. In the rows of their circles, `on_output` adds a term in the outputs.
    """

    users: tuple[str, ...]
    axes: np.ndarray
    base_mw: np.ndarray
    demand_min_mw: np.ndarray
    demand_max_mw: np.ndarray
    matrix: np.ndarray
    bound_mw: np.ndarray
    margin_mw: np.ndarray
    limits: tuple[str, ...]
    unit_mw: float
    output_max_mw: np.ndarray | float = np.inf
    on_output: np.ndarray | float = 0.0
    output_min_mw: np.ndarray | float = 0.0

    @classmethod
    def of_axes(
        cls,
        names: tuple[str, ...],
        normals: np.ndarray,
        offsets_mw: np.ndarray,
        causes: Sequence[Sequence[str]],
        lowest_mw: np.ndarray,
        unit_mw: float,
    ) -> "System":
        """Make a system whose rows are on the axes alone."""
        none = np.zeros(len(names))
        limits = tuple(map(BETWEEN_CAUSES.join, causes))
        rows = normals, offsets_mw, np.ones(len(limits)), limits
        return cls(names, np.arange(len(names)), none, none, none, *rows, unit_mw, output_min_mw=lowest_mw)

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self.users[axis] for axis in self.axes)

    def injection_mw(self, output_mw: np.ndarray, demand_mw: np.ndarray) -> np.ndarray:
        """Points by users."""
        injection = self.base_mw - demand_mw
        injection[:, self.axes] += output_mw
        return injection

    def scaled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Over outputs and then demands, in units of `unit_mw`: the rows, their bound, and the lowest and highest."""
        lowest = np.r_[np.broadcast_to(self.output_min_mw, len(self.axes)), self.demand_min_mw]
        highest = np.r_[np.broadcast_to(self.output_max_mw, len(self.axes)), self.demand_max_mw]
        bound = self.bound_mw - self.matrix @ self.base_mw
        rows = np.hstack([self.matrix[:, self.axes] + self.on_output, -self.matrix])
        return rows, bound / self.unit_mw, lowest / self.unit_mw, highest / self.unit_mw

    def causes(self, row_duals: np.ndarray, column_duals: np.ndarray) -> list[str]:
        """In words, the limits that hold back a minimisation with these duals."""
        count = len(self.axes)
        least = NEGLIGIBLE_DUAL * max(abs(row_duals).max(initial=0), abs(column_duals).max())
        named = (self.limits[row].split(BETWEEN_CAUSES) for row in np.flatnonzero(abs(row_duals) > least))
        causes = list(dict.fromkeys(cause for causes in named for cause in causes))
        elastic, users = self.demand_max_mw > self.demand_min_mw, np.array(self.users, object)
        is_reactive = np.array([user.startswith(REACTIVE_USER) for user in self.users])
        on_demands = column_duals[count : count + len(users)]
        groups = {
            "zero output": users[self.axes[column_duals[:count] > least]],
            "the inverter": users[self.axes[(column_duals[:count] < -least) & np.isfinite(self.output_max_mw)]],
            "the lowest demand": users[elastic & ~is_reactive & (on_demands > least)],
            "the highest demand": users[elastic & ~is_reactive & (on_demands < -least)],
            "the range": users[is_reactive & (abs(on_demands) > least)],
        }
        return causes + [f"{what} of {some(names)}" for what, names in groups.items() if len(names)]

    def half_spaces(self) -> tuple[np.ndarray, np.ndarray, list[tuple[str, ...]]] | None:
        """Return unit normals, offsets and causes, some of them redundant, or None if any demand is elastic."""
        if (self.demand_max_mw > self.demand_min_mw).any():
            return None
        rows, bound, lowest, highest = self.scaled()
        count = len(self.axes)
        normals = np.vstack([rows[:, :count], -np.eye(count), np.eye(count)])
        offsets_mw = self.unit_mw * np.r_[bound - rows[:, count:] @ lowest[count:], -lowest[:count], highest[:count]]
        ends = (f"{end} of {name}" for end in ("zero output", "the inverter") for name in self.axis_names)
        causes = [tuple(limit.split(BETWEEN_CAUSES)) for limit in (*self.limits, *ends)]
        length = np.linalg.norm(normals, axis=1)
        kept = np.flatnonzero((length > 0) & np.isfinite(offsets_mw))
        return normals[kept] / length[kept, None], offsets_mw[kept] / length[kept], [causes[row] for row in kept]

    def to_document(self) -> dict[str, Any]:
        document = {
            field.name: np.asarray(getattr(self, field.name)).tolist()
            for field in fields(self)
            if field.default is MISSING
        }
        for name in ("on_output", "output_min_mw"):
            if np.any(getattr(self, name)):
                document[name] = np.asarray(getattr(self, name)).tolist()
        if np.isfinite(self.output_max_mw).any():
            document["output_max_mw"] = [None if np.isinf(mw) else mw for mw in np.ravel(self.output_max_mw).tolist()]
        return document

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "System":
        values: dict[str, Any] = {
            field.name: np.array(document[field.name]) for field in fields(cls) if field.name in document
        }
        if "output_max_mw" in document:
            values["output_max_mw"] = np.array([np.inf if each is None else each for each in document["output_max_mw"]])
        values |= {name: tuple(document[name]) for name in ("users", "limits")}
        values |= {"matrix": values["matrix"].reshape(-1, len(document["users"])), "unit_mw": document["unit_mw"]}
        return cls(**values)


def tightest_rows(matrix: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, and what to divide each by. One of parallel rows stays, and an empty row if it is broken."""
    size = abs(matrix).max(axis=1)
    scale = np.where(size > 0, size, 1.0)
    order = np.argsort(bound / scale, kind="stable")
    order = order[(size[order] > 0) | (bound[order] < -1e-9)]
    first: dict[bytes, int] = {}
    for row, direction in zip(order, np.round(matrix[order] / scale[order, None], 11) + 0.0, strict=True):
        first.setdefault(direction.tobytes(), row)
    kept = np.array(sorted(first.values()), int)
    return kept, scale[kept]
