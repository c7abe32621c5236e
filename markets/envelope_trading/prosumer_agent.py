"""One prosumer in the negotiation. It knows its own devices and the tariff, and nothing of the network."""

from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from markets.admm import LocalProblem, Pull
from markets.envelope_trading.preferences import export_distance, import_shortfall
from markets.envelope_trading.prosumers import Prosumers
from markets.tariff import Tariff

TRADES, LIMITS = "trades", "limits"


@dataclass(frozen=True, eq=False)
class Notice:
    """What is public. `cushion_mw` is asked for on top of the import needed, so that a residual cannot cut into it."""

    tariff: Tariff
    step_hours: float
    unit_mw: float
    tight: np.ndarray
    cushion_mw: float


class ProsumerAgent:
    """Its limits are those given, except that it negotiates the import limit of each tight interval, and the export
    limits if none are given. It offers the export limits first. `selling` are its directions in inverted intervals."""

    def __init__(
        self,
        own: Prosumers,
        notice: Notice,
        import_mw: np.ndarray,
        export_mw: np.ndarray | None,
        has_partners: bool,
        selling: np.ndarray,
    ) -> None:
        unit, tight, count = notice.unit_mw, notice.tight, len(import_mw)
        plan = own.plan(notice.step_hours)
        injection = plan.injection_mw[:, 0] / unit
        sold, limits = cp.Variable(count), cp.Variable(count + np.count_nonzero(tight))
        to_grid = cp.reshape(injection - sold if has_partners else injection, (count, 1), order="C")
        grid = notice.tariff.plan(to_grid, selling)
        cost = grid.cost / notice.tariff.typical_per_mwh + plan.tie_break(1 / unit)
        constraints = [*plan.constraints, *grid.constraints]
        self._shared = {TRADES: sold} if has_partners else {}
        if has_partners and notice.tariff.inverted.any():
            constraints.append(sold[notice.tariff.inverted] == 0)
        binding = ~tight & (import_mw < own.most_import_mw[:, 0])
        if binding.any():
            constraints.append(injection[binding] >= -import_mw[binding] / unit)
        if export_mw is None:
            self._shared[LIMITS] = limits
            constraints += [injection <= limits[:count], limits >= 0]
            cost += export_distance(limits[:count], own.most_export_mw[:, 0] / unit, 1.0)
        else:
            constraints.append(injection <= np.minimum(export_mw, own.most_export_mw[:, 0] + unit) / unit)
        if tight.any():
            asked, request = limits[count:] - notice.cushion_mw / unit, import_mw[tight] / unit
            constraints += [injection[tight] >= -asked, asked <= request]
            cost += import_shortfall(asked, request, 1.0)
        self._problem = LocalProblem(cost, constraints, list(self._shared.values())) if self._shared else None

    def respond(self, pulls: Mapping[str, Pull]) -> dict[str, np.ndarray]:
        offers = {name: pull.centre for name, pull in pulls.items()}
        if self._problem is not None:
            mine = [pulls[name] for name in self._shared]
            centres = [pull.centre.sum(axis=0) for pull in mine]
            totals = self._problem.solve(centres, [pull.penalty / len(pull.centre) for pull in mine])
            offers |= {name: pulls[name].split(total) for name, total in zip(self._shared, totals, strict=True)}
        return offers
