"""From one feeder cut open, or from several, to one network with a grid connection for each microgrid."""

import copy
from dataclasses import dataclass, replace
from typing import Annotated, Any

import networkx as nx
import numpy as np
import pandas as pd
from pydantic import Field

from cases import size_limits
from cases.case_feeder import read_feeder
from cases.feeders.ratings import BRANCH_ENDS
from cases.inputs import Inputs
from cases.keys import Section, TableKey, WholeNumber
from cases.magnitudes import TOO_LARGE
from cases.mechanisms.device_reader import optional_number
from cases.mechanisms.generators import slack_buses
from cases.mechanisms.participants import ParticipantTable, read_participant_table
from cases.settings import FeederKeys
from cases.tables import Column
from netsim.feeder import Feeder
from netsim.names import buses_at, is_named, numbered
from netsim.opendss.outline import refuse_opendss

END_COLUMNS = (Column("from_bus", "bus", aliases=("from",)), Column("to_bus", "bus", aliases=("to",)))
MICROGRID_COLUMNS = tuple(map(optional_number, ("load_mw", "import_limit_mw", "export_limit_mw", "q_limit_mvar")))
DEVICE_TABLES = (
    "load", "sgen", "gen", "storage", "motor", "shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen",
)  # fmt: skip
# Profiles and controllers name elements of the first feeder.
ADDED_AS_STORED = {"load_scale": 1.0, "profiles": "none", "controllers": "frozen"}
CUTTING = "microgrid bargaining, which cuts and joins the tables of a pandapower network,"


class AddedFeeder(Section):
    source: Any
    """As `feeder.source`."""
    ratings: TableKey = None
    """As `feeder.ratings`, in this feeder's own bus numbers."""
    bus_offset: Annotated[WholeNumber, Field(ge=0, le=size_limits.LARGEST_BUS_IDENTIFIER // 2)] = 0
    """Added to its bus numbers, in every other table and in the results."""


@dataclass(frozen=True, eq=False)
class Layout:
    """`microgrids` has a row for each, and `microgrid_of_bus` the position of that row for each supplied bus."""

    feeder: Feeder
    microgrids: pd.DataFrame
    microgrid_of_bus: pd.Series


def read_layout(
    keys: FeederKeys, added: tuple[AddedFeeder, ...], opened: Any, microgrids: Any, inputs: Inputs, feeder: Feeder
) -> Layout | None:
    """Return None if there is a fault that makes the buses uncertain."""
    refuse_opendss(feeder.net, feeder.name, CUTTING)
    net = _joined(copy.deepcopy(feeder.net), keys, added, inputs)
    if net is None:
        return None
    feeder = replace(feeder, net=net)
    supplied = set().union(*(island for island in _islands(net) if island & set(slack_buses(feeder))))
    table = read_participant_table(inputs, "microgrids", microgrids, MICROGRID_COLUMNS, feeder)
    if not _open_branches(opened, inputs, feeder) or table is None or table.table.frame.bus.isna().any():
        return None
    if (microgrid_of_bus := _assign(table, supplied, inputs)) is None:
        return None
    _connect(table, keys.slack_vm_pu)
    _switch_off(sorted(supplied.difference(microgrid_of_bus.index)), net, inputs)
    _scale_loads(table, microgrid_of_bus)
    return Layout(feeder, table.table.frame, microgrid_of_bus)


def _joined(net: Any, keys: FeederKeys, added: tuple[AddedFeeder, ...], inputs: Inputs) -> Any:
    """Each added feeder takes the voltages of [feeder]."""
    import pandapower as pp

    kept = []
    for number, each in enumerate(added):
        key = f"added_feeders.{number}"
        own = Inputs(inputs.source, inputs.folder)
        given = {"source": each.source, "ratings": each.ratings}
        feeder = read_feeder(keys.model_copy(update=given | ADDED_AS_STORED), own, None)
        inputs.note(*own.notes)
        if feeder is None or own.failure():
            inputs.report(key, str(own.failure()).removeprefix(f"{inputs.source}, key feeder."))
            return None
        kept.append({name: own.kept.get(f"feeder.{name}") for name in given} | {"bus_offset": each.bus_offset})
        refuse_opendss(other := feeder.net, feeder.name, CUTTING)
        if is_named(net.bus) or is_named(other.bus):
            inputs.report(key, "the buses of a PyPSA network have no numbers to offset; join the feeders in PyPSA")
            return None
        if len(clash := net.bus.index.intersection(other.bus.index + each.bus_offset)):
            free = 10 ** len(str(max(net.bus.index.max(), other.bus.index.max())))
            inputs.report(f"{key}.bus_offset", f"there is a bus {clash[0]} already; give an offset such as {free}")
            return None
        if other.f_hz != net.f_hz:
            inputs.report(key, f"this feeder is at {other.f_hz:g} Hz, but the first is at {net.f_hz:g} Hz")
            return None
        pp.toolbox.reindex_buses(other, {bus: bus + each.bus_offset for bus in other.bus.index})
        net = pp.toolbox.merge_nets(net, other, validate=False, merge_results=False, net2_reindex_log_level=None)
    if kept:
        inputs.kept["added_feeders"] = kept
    return net


def _islands(net: Any) -> list[set[Any]]:
    from pandapower.topology import create_nxgraph

    return [buses_at(net, island) for island in nx.connected_components(create_nxgraph(numbered(net)))]


def _open_branches(given: Any, inputs: Inputs, feeder: Feeder) -> bool:
    """Open the branches that a table lists, and return whether that went without a fault."""
    if given is None:
        return True
    if (table := inputs.table("open_branches", given, END_COLUMNS, feeder)) is None:
        return False
    rows = table.frame.dropna(subset=["from_bus", "to_bus"])
    kinds = [
        *((name, ends, "in_service") for name, ends in BRANCH_ENDS.items()),
        ("switch", ("bus", "element"), "closed"),
    ]
    for row in rows.itertuples():
        found = False
        for name, (start, end), state in kinds:
            branches = feeder.net[name]
            ends = [row.from_bus, row.to_bus]
            between = branches[start].isin(ends) & branches[end].isin(ends) & (branches[start] != branches[end])
            between &= branches.et == "b" if name == "switch" else True
            branches.loc[between, state] = False
            found = found or between.any()
        if not found:
            cause = f"no line, transformer or switch joins buses {row.from_bus} and {row.to_bus}"
            table.sheet.faults.append(table.fault(row.Index, "to_bus", cause))
    return not table.sheet.faults


def _assign(microgrids: ParticipantTable, supplied: set[Any], inputs: Inputs) -> pd.Series | None:
    """`supplied` are the buses that had a supply before any branch was opened. Only a bare part may lose it."""
    buses = microgrids.table.frame.bus
    slacks = set(slack_buses(microgrids.feeder))
    owners: dict[int, int] = {}
    causes: dict[int, str] = {}
    islands = _islands(microgrids.feeder.net)
    orphaned = False
    in_use = supplied & _buses_in_use(microgrids.feeder.net)
    for island in islands:
        rows = np.flatnonzero(buses.isin(island))
        if not len(rows):
            if island & in_use:
                cause = f"bus {min(island & slacks or island)} is in no microgrid; give its part of the network a row"
                inputs.report("microgrids", f"{cause}, or check open_branches")
                orphaned = True
            continue
        first = int(rows[0])
        name = microgrids.names[rows[0]]
        owners |= dict.fromkeys(island, first)
        causes |= dict.fromkeys(rows[1:], f"this bus is still joined to {name}; part the two in open_branches")
        if island & slacks and buses[first] not in slacks:
            causes[first] = f"this part of the network has its grid connection at bus {min(island & slacks)}; give that"
    causes |= dict.fromkeys(np.flatnonzero(~buses.isin(set().union(*islands))), "this bus is out of service")
    microgrids.table.sheet.report(np.array(sorted(causes), int), microgrids.table.headers["bus"], causes.__getitem__)
    return None if causes or orphaned else pd.Series(owners)


def _buses_in_use(net: Any) -> set[Any]:
    """Return the buses with a load, a generator or any other device. A slack is none, nor is a load of no size."""
    buses = set()
    for name in DEVICE_TABLES:
        rows = net[name]
        used = rows.in_service.astype(bool)
        if name == "gen":
            used &= ~rows.slack.astype(bool)
        elif name == "load":
            used &= (rows.p_mw != 0) | (rows.q_mvar != 0)
        buses |= set(rows.bus[used])
    return buses


def _switch_off(bare: list[int], net: Any, inputs: Inputs) -> None:
    """Take buses out of service with their slack, which would otherwise be the grid connection of no microgrid."""
    if not bare:
        return
    net.bus.loc[bare, "in_service"] = False
    for sources in (net.ext_grid, net.gen):
        sources.loc[sources.bus.isin(bare), "in_service"] = False
    buses = f"bus {bare[0]}" + (f" and {len(bare) - 1} more" if len(bare) > 1 else "")
    inputs.note(f"Taken out of service, being in no microgrid and having no load, generation or device: {buses}.")


def _connect(microgrids: ParticipantTable, slack_vm_pu: float | None) -> None:
    """A new grid connection holds the voltage of the first that there is."""
    import pandapower as pp

    net = microgrids.feeder.net
    slacks = slack_buses(microgrids.feeder)
    tables = (table for table in (net.ext_grid, net.gen) if len(table))
    sources = pd.concat([table.vm_pu[(table.bus == slacks[0]) & table.in_service] for table in tables])
    for name, bus, *_ in microgrids.sites:
        if bus in slacks:
            continue
        vm_pu = slack_vm_pu or float(sources.iloc[0])
        if is_named(net.bus):
            row = {"name": f"{name} (bus {bus})", "bus": bus, "vm_pu": vm_pu, "va_degree": 0.0, "slack_weight": 1.0}
            net.ext_grid = pd.concat([net.ext_grid, pd.DataFrame(row | {"in_service": True}, [row["name"]])])
        else:
            pp.create_ext_grid(net, bus, vm_pu=vm_pu, name=name)


def _scale_loads(microgrids: ParticipantTable, microgrid_of_bus: pd.Series) -> None:
    loads = microgrids.feeder.net.load
    table = microgrids.table
    owner = loads.bus.map(microgrid_of_bus)
    wanted_mw = table.frame.load_mw.astype(float)
    total_mw = (loads.p_mw * loads.scaling * loads.in_service).groupby(owner).sum()
    total_mw = total_mw.reindex(wanted_mw.index, fill_value=0.0)
    table.report((wanted_mw > 0) & (total_mw <= 0), "load_mw", "this microgrid has no load of its own to scale")
    table.report(wanted_mw > microgrids.most_mw, "load_mw", f"the load {TOO_LARGE}; check the unit")
    loads["scaling"] *= owner.map(wanted_mw / total_mw.where(total_mw > 0)).fillna(1.0)
