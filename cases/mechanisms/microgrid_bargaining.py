"""The case of microgrids that trade through soft open points and bargain over the gain."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.keys import TableKey
from cases.magnitudes import TOO_LARGE, most_power_mw
from cases.mechanisms import Mechanism, dispatch
from cases.mechanisms.connections import BOUNDS, Bounds, read_bounds
from cases.mechanisms.dispatch import DispatchData, DispatchKeys
from cases.mechanisms.generators import (
    COMMITMENT_COLUMNS,
    KIND,
    NO_GENERATORS,
    NUMBER_COLUMNS,
    UNIT_NAME,
    generators_at,
    grid_rows,
    named_generators,
)
from cases.mechanisms.microgrid_network import END_COLUMNS, AddedFeeder, Layout, read_layout
from cases.mechanisms.participants import BUS, NAME, ParticipantTable
from cases.mechanisms.solver import SolverKeys
from cases.settings import EnvelopeKeys, NegotiationKeys, TariffKeys
from cases.tables import Column
from cases.tables.phase_column import PHASE
from cases.tables.table import read_table
from markets.admm import Negotiation
from markets.devices.soft_open_point import Terminals
from markets.market import Market
from markets.microgrid_bargaining.market import MicrogridBargaining
from markets.participant import Participants
from netsim.feeder import Feeder
from netsim.microgrid_connections import LIMITS
from netsim.names import identifier
from netsim.phases import ALL_PHASES
from netsim.schedule import BACKGROUND, site_index, site_phases
from netsim.soft_open_points import SoftOpenPoint, store_soft_open_points
from netsim.timeline import Timeline

# The paper's. The last step balances every DC link exactly, so the rounds need only find the right powers.
USUAL_TOLERANCE = 1e-4
# A dispatch's table, in which a `kind` can only be a label.
UNIT_COLUMNS = (
    replace(UNIT_NAME, aliases=(*NAME.aliases, *UNIT_NAME.aliases)),
    BUS,
    PHASE,
    replace(KIND, seldom_given=True),
    *NUMBER_COLUMNS,
    *COMMITMENT_COLUMNS,
)
POINT_COLUMNS = (
    replace(NAME, aliases=("soft_open_point",)),
    *END_COLUMNS,
    Column("rating_mva", "number", above=0),
    Column("q_limit_mvar", "number", default=None, minimum=0, blank_ok=True),
    Column("loss_factor", "number", minimum=0),
)
# Converters lose a few per cent. Far more is a percentage given as a share.
MOST_LOSS_FACTOR = 0.2


class MicrogridKeys(DispatchKeys):
    microgrids: TableKey
    """Each microgrid's name and grid connection."""
    soft_open_points: TableKey
    """The converters that join them."""
    open_branches: TableKey = None
    """`from_bus` and `to_bus` of each line, transformer or bus switch to open."""
    added_feeders: tuple[AddedFeeder, ...] = ()
    """Further feeders, which take the voltages and `load_scale` of `[feeder]`."""
    tariff: TariffKeys
    solver: SolverKeys = SolverKeys()


@dataclass(frozen=True, eq=False)
class MicrogridData:
    """The sites of `devices` end with the terminals of the soft open points."""

    layout: Layout
    devices: DispatchData

    @property
    def sites(self) -> pd.MultiIndex:
        return self.devices.sites

    @property
    def participants(self) -> Participants:
        return self.devices.participants


def read(keys: MicrogridKeys, inputs: Inputs, feeder: Feeder) -> MicrogridData | None:
    layout = read_layout(keys.feeder, keys.added_feeders, keys.open_branches, keys.microgrids, inputs, feeder)
    if layout is None:
        return None
    if "loss_scenarios" in keys.envelopes.model_fields_set:
        inputs.report("envelopes.loss_scenarios", "this has no effect: a microgrid pays for its own losses; delete it")
    # A dispatch reads the participants. Here the generators, envelopes and negotiation have other rules.
    withheld = {"generators": None, "envelopes": EnvelopeKeys(), "negotiation": NegotiationKeys()}
    devices = dispatch.read(keys.model_copy(update=withheld), inputs, layout.feeder)
    sites = [site[:2] for site in (devices.sites if devices else ()) if site[0] != BACKGROUND]
    generators = _read_generators(keys.generators, [name for name, _ in sites], inputs, layout.feeder)
    named = list(zip(generators["name"], generators.bus, strict=True))
    _report_strays("participants", sites, inputs, layout)
    _report_strays("generators", named, inputs, layout)
    phases = [*(site_phases(devices.sites)[: len(sites)] if devices else ()), *generators.phase]
    sites += named
    points = _read_soft_open_points(keys.soft_open_points, [name for name, _ in sites], inputs, layout)
    if devices is None or inputs.failure():
        return None
    store_soft_open_points(layout.feeder.net, points)
    dispatch.store_grid_limits(layout.feeder.net, _grid_limits(layout), list(layout.microgrids["name"]))
    terminals = [site for point in points for site in point.sites]
    # The models need a site in each microgrid. An idle one among its own loads leaves no trace in the result.
    with_sites = layout.microgrid_of_bus[[bus for _, bus in (*sites, *terminals)]]
    idle = [(BACKGROUND, identifier(bus)) for bus in layout.microgrids.bus.drop(with_sites)]
    sites += idle
    phases += [ALL_PHASES] * (len(idle) + len(terminals))
    bounds = _read_bounds(keys, sites, points, inputs, layout.feeder)
    names, buses = zip(*sites, *terminals, strict=True)
    devices = replace(devices, grid=_grid_limits(layout), bounds=bounds)
    units = generators_at(generators, len(sites) - len(idle) - len(named))
    return MicrogridData(
        layout, devices.with_sites(site_index(names, buses, phases), units, _terminals(points, len(sites)))
    )


def _terminals(points: list[SoftOpenPoint], first_site: int) -> Terminals:
    link = np.arange(len(points)).repeat(2)
    return Terminals(
        rating_mva=np.array([point.rating_mva for point in points])[link],
        q_limit_mvar=np.array([point.q_limit_mvar for point in points])[link],
        loss_factor=np.array([point.loss_factor for point in points])[link],
        link=link,
        site=first_site + np.arange(len(link)),
    )


def _read_generators(given: Any, taken: list[str], inputs: Inputs, feeder: Feeder) -> pd.DataFrame:
    if given is None or (table := inputs.table("generators", given, UNIT_COLUMNS, feeder)) is None:
        return NO_GENERATORS
    cause = f"here a grid connection is a row of microgrids, with {', '.join(LIMITS)}, and [tariff] prices it"
    table.report(grid_rows(table), "kind", f"{cause}; delete this row")
    return named_generators(table, taken, feeder).reset_index(drop=True)


def _report_strays(key: str, sites: Iterable[tuple[str, int]], inputs: Inputs, layout: Layout) -> None:
    for name, bus in sites:
        if pd.notna(bus) and bus not in layout.microgrid_of_bus.index:
            cause = (
                f"{name} is at bus {bus}, which is in no microgrid; give its part of the network a row in microgrids"
            )
            inputs.report(key, f"{cause}, or check open_branches")


def _grid_limits(layout: Layout) -> pd.DataFrame:
    rows = layout.microgrids.set_index("bus")
    limits = {"p_min_mw": -rows.export_limit_mw, "p_max_mw": rows.import_limit_mw}
    return pd.DataFrame(limits | {"q_min_mvar": -rows.q_limit_mvar, "q_max_mvar": rows.q_limit_mvar})


def _read_bounds(
    keys: MicrogridKeys, sites: list[tuple[str, int]], points: list[SoftOpenPoint], inputs: Inputs, feeder: Feeder
) -> Bounds:
    """The bounds of a soft open point hold at both its terminals."""
    named = [(f"{name} {bus}" if name == BACKGROUND else name, bus) for name, bus in sites]
    rows = pd.DataFrame([*named, *(point.sites[0] for point in points)], columns=["name", "bus"])
    everyone = read_table(rows, (NAME, BUS), "sites", feeder=feeder)
    bounds = read_bounds(keys.envelopes, ParticipantTable("the case", everyone, feeder), inputs)
    counts = [1] * len(sites) + [2] * len(points)
    return replace(bounds, **{name: getattr(bounds, name).repeat(counts) for name in BOUNDS})


def build(keys: MicrogridKeys, data: MicrogridData, feeder: Feeder, timeline: Timeline) -> Market:
    """The network is the layout's, of which `feeder` is only the uncut first part."""
    unlinked = dispatch.build(keys, data.devices, data.layout.feeder, timeline)
    rows = data.layout.microgrid_of_bus[unlinked.network.physics.root_buses]
    return MicrogridBargaining(
        **vars(unlinked),
        names=tuple(data.layout.microgrids["name"][rows]),
        search=keys.solver.search(),
        negotiation=replace(Negotiation(tolerance=USUAL_TOLERANCE), **keys.negotiation.given()),
    )


def _read_soft_open_points(given: Any, taken: list[str], inputs: Inputs, layout: Layout) -> list[SoftOpenPoint]:
    """`taken` are the names of the other participants. The list is empty if there is a fault."""
    if (table := inputs.table("soft_open_points", given, POINT_COLUMNS, layout.feeder)) is None:
        return []
    frame = table.frame
    most_mw = most_power_mw(layout.feeder.net)
    reserved = frame["name"].isin(taken) | frame["name"].map(lambda name: str(name).casefold() == BACKGROUND)
    table.report(reserved, "name", "this name is taken; give the soft open point another")
    table.report((frame.from_bus == frame.to_bus).fillna(False), "to_bus", "both terminals are at the same bus")
    table.report(frame.loss_factor > MOST_LOSS_FACTOR, "loss_factor", "this is a share of the power, so 2 % is 0.02")
    for end in ("from_bus", "to_bus"):
        table.report(frame[end].notna() & ~frame[end].isin(layout.microgrid_of_bus.index), end, "it is in no microgrid")
    most_mva = np.fmin(*(frame[end].map(most_mw).astype(float) for end in ("from_bus", "to_bus")))
    table.report(frame.rating_mva > most_mva, "rating_mva", f"the rating {TOO_LARGE}; check the unit")
    table.report(frame.q_limit_mvar > frame.rating_mva, "q_limit_mvar", "this is above rating_mva")
    if table.sheet.faults:
        return []
    frame = frame.assign(q_limit_mvar=frame.q_limit_mvar.fillna(frame.rating_mva))
    return [
        SoftOpenPoint(name, identifier(start), identifier(end), *map(float, limits))
        for name, start, end, *limits in frame.itertuples(index=False)
    ]


MECHANISM = Mechanism(MicrogridKeys, read, build, dispatch.columns)
