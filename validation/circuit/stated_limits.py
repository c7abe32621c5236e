"""Limits that a network states and no verdict counts. Each is named, unless it is seen to be kept."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsim.element_tables import SWITCHED_TABLES, WINDING, acting_switches
from netsim.feeder import Feeder
from netsim.profiles import PHASE_PARTS
from validation.circuit.branches import UNLIMITED_KA, describe_branches
from validation.circuit.tables import BRANCH_ENDS, flags, in_service, numbers

# Published cases write 9999 or more for a power that has no limit.
UNLIMITED_MVA = 9999.0
ROUNDING = 1e-6
FULL_PERCENT = 100.0
SOURCES = ("ext_grid", "gen")


@dataclass(frozen=True, eq=False)
class Seen:
    """All the points that a verdict covers: time by branches, and the `supply_by_source`."""

    loading_percent: pd.DataFrame
    supply_mva: Mapping[str, np.ndarray]


class StatedLimit(NamedTuple):
    """`ids` are the elements that state it. Those that neither mask marks are seen to keep it."""

    table: str
    column: str
    ids: pd.Index
    exceeded: np.ndarray
    unknown: np.ndarray


class _Range(NamedTuple):
    """By elements. NaN where it is not known."""

    lowest: np.ndarray
    highest: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.maximum(abs(self.lowest), abs(self.highest))


def limits_not_kept(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    """Without `seen`, only the power that is given is known, and no flow."""
    for find in (_of_branches, _of_switches, _of_sources, _of_given_power, _of_plants_by_phase, _unwatched):
        yield from (limit for limit in find(feeder, seen) if (limit.exceeded | limit.unknown).any())


def supply_by_source(net: Any, supply_mva: np.ndarray, column_of: Callable[[Any], int | None]) -> dict[str, np.ndarray]:
    """From time by the nodes whose voltage is held. Of sources that share a node, no one's own part is known."""
    columns = {
        f"{table} {element}": column_of(bus) for table in SOURCES for element, bus in in_service(net, table).bus.items()
    }
    alone = {column for column, count in Counter(columns.values()).items() if column is not None and count == 1}
    return {name: supply_mva[:, column] for name, column in columns.items() if column in alone}


def _held(
    feeder: Feeder, table: str, column: str, rows: pd.DataFrame, limit: np.ndarray, reached: np.ndarray
) -> StatedLimit:
    """`limit` is NaN where none is stated, and `reached` where the value is not known."""
    stated = ~np.isnan(limit)
    past = limit - reached if column.startswith("min_") else reached - limit
    exceeded = past > abs(limit) * feeder.tolerance.loading_percent / 100 + ROUNDING
    return StatedLimit(table, column, rows.index[stated], exceeded[stated], np.isnan(reached)[stated])


def _highest_loading(seen: Seen | None, branches: list[str]) -> np.ndarray:
    """Of a three-winding transformer, that of its fullest winding. A branch that is not energised carries nothing."""
    if seen is None or not branches:
        return np.full(len(branches), np.nan)
    highest = seen.loading_percent.max()
    whole = highest.groupby(highest.index.str.replace(WINDING, r"\1", regex=True)).max()
    return whole.reindex(branches, fill_value=0.0).to_numpy(float)


def _of_branches(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    for table in BRANCH_ENDS:
        rows = in_service(feeder.net, table)
        percent = numbers(rows, "max_loading_percent")
        # The verdict holds every branch to its full rating. To pandapower, zero is no limit.
        stricter = (percent > 0) & (percent < FULL_PERCENT)
        reached = _highest_loading(seen, [f"{table} {element}" for element in rows.index[stricter]])
        yield _held(feeder, table, "max_loading_percent", rows[stricter], percent[stricter], reached)


def _of_switches(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    """A switch carries the current of its branch. One between buses has a known current only with an impedance."""
    switches = acting_switches(feeder.net)
    rated_ka = numbers(switches, "in_ka")
    is_branch = (switches.et == "b").to_numpy() & (numbers(switches, "z_ohm") > 0)
    switches = switches[switches.closed.to_numpy(bool) & (rated_ka > 0) & (rated_ka < UNLIMITED_KA) & ~is_branch]
    if switches.empty:
        return
    limit_at = {
        (" ".join(branch.element.split()[:2]), bus): limit_ka
        for table in describe_branches(feeder.net, pd.Index([])).values()
        for branch in table.itertuples()
        for bus, limit_ka in ((branch.from_bus, branch.from_ka), (branch.to_bus, branch.to_ka))
        if pd.notna(bus)
    }
    branches = [f"{SWITCHED_TABLES.get(switch.et, 'bus')} {switch.element}" for switch in switches.itertuples()]
    branch_ka = np.array([limit_at.get(end, np.nan) for end in zip(branches, switches.bus, strict=True)], float)
    weaker = ~(numbers(switches, "in_ka") >= branch_ka)
    # A loading may be that of the other end or of a rating in MVA, so this current is an upper bound.
    most_ka = branch_ka * _highest_loading(seen, branches) / FULL_PERCENT
    limit = _held(feeder, "switch", "in_ka", switches[weaker], numbers(switches, "in_ka")[weaker], most_ka[weaker])
    yield limit._replace(exceeded=np.zeros_like(limit.exceeded), unknown=limit.exceeded | limit.unknown)


def _of_sources(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    for table in SOURCES:
        rows = in_service(feeder.net, table)
        supplies = [seen.supply_mva.get(f"{table} {element}") if seen else None for element in rows.index]
        active, reactive = (_supplied_range(supplies, part) for part in (np.real, np.imag))
        if table == "gen":
            is_slack = flags(rows, "slack", False)
            active = _Range(*np.where(is_slack, active, _given_range(feeder, table, rows, "p_mw")))
            for column in ("min_vm_pu", "max_vm_pu"):
                yield _held(feeder, table, column, rows, numbers(rows, column), numbers(rows, "vm_pu"))
        yield from _of_power(feeder, table, rows, active, reactive)


def _supplied_range(supplies: list[np.ndarray | None], part: Callable[[np.ndarray], np.ndarray]) -> _Range:
    values = [np.full(1, np.nan) if supply is None else part(supply) for supply in supplies]
    return _Range(*(np.array([extreme.reduce(each) for each in values], float) for extreme in (np.fmin, np.fmax)))


def _of_given_power(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    for table in ("load", "sgen", "storage"):
        rows = in_service(feeder.net, table)
        active, reactive = (_given_range(feeder, table, rows, variable) for variable in ("p_mw", "q_mvar"))
        yield from _of_power(feeder, table, rows, active, reactive)


def _of_plants_by_phase(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    table = "asymmetric_sgen"
    if len(rows := in_service(feeder.net, table)):
        sizes = {
            f"sn_{phase}_mva": np.hypot(*(_given_range(feeder, table, rows, variable).size for variable in variables))
            for phase, variables in PHASE_PARTS.items()
        }
        for column, size in (sizes | {"sn_mva": np.sum(list(sizes.values()), axis=0)}).items():
            yield _held(feeder, table, column, rows, _nameplate(rows, column), size)


def _of_power(
    feeder: Feeder, table: str, rows: pd.DataFrame, active: _Range, reactive: _Range
) -> Iterator[StatedLimit]:
    for variable, reached in (("p_mw", active), ("q_mvar", reactive)):
        for column, extreme in ((f"min_{variable}", reached.lowest), (f"max_{variable}", reached.highest)):
            limit = numbers(rows, column)
            yield _held(feeder, table, column, rows, np.where(abs(limit) < UNLIMITED_MVA, limit, np.nan), extreme)
    # Of a load, sn_mva is its usual size and no limit.
    if table in ("gen", "sgen", "storage"):
        yield _held(feeder, table, "sn_mva", rows, _nameplate(rows, "sn_mva"), np.hypot(active.size, reactive.size))


def _nameplate(rows: pd.DataFrame, column: str) -> np.ndarray:
    size = numbers(rows, column)
    return np.where((size > 0) & (size < UNLIMITED_MVA), size, np.nan)


def _given_range(feeder: Feeder, table: str, rows: pd.DataFrame, variable: str) -> _Range:
    """Over the element's profile, or else its stored value, as it is scaled."""
    ends = np.tile(numbers(rows, variable), (2, 1))
    terms = feeder.profiles.terms_of(table, variable)
    if len(terms := terms[terms.id.isin(rows.index)]):
        shapes = feeder.profiles.values
        extremes = np.array([shapes.min(axis=0), shapes.max(axis=0)])[:, terms["shape"].to_numpy(int)]
        ends[:, rows.index.get_indexer(terms.id)] = extremes * terms.factor.to_numpy(float)
    scales = (np.min(feeder.load_scale), np.max(feeder.load_scale)) if table == "load" else (1.0,)
    scaled = np.vstack([ends * scale for scale in scales]) * numbers(rows, "scaling")
    return _Range(scaled.min(axis=0), scaled.max(axis=0))


def _unwatched(feeder: Feeder, seen: Seen | None) -> Iterator[StatedLimit]:
    """These are never compared with a value."""
    for table, column in (
        ("trafo3w", "rating_mva"),
        ("gen", "reactive_capability_curve"),
        ("sgen", "reactive_capability_curve"),
    ):
        rows = in_service(feeder.net, table)
        stating = rows.index[numbers(rows, column) > 0]
        yield StatedLimit(table, column, stating, np.zeros(len(stating), bool), np.ones(len(stating), bool))
