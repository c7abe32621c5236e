"""A feeder written as buses.csv and branches.csv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.feeders.empty_network import empty_network
from cases.feeders.ratings import RATING_COLUMNS, report_oversized_ratings
from cases.feeders.unread import unread_columns
from cases.magnitudes import MOST_CONNECTION_KA, TOO_LARGE, power_at
from cases.tables import Column, Table
from cases.tables.buses import BusFinder
from cases.tables.sheet import input_error
from cases.tables.sources import open_sheet
from cases.tables.table import parse_table
from netsim.dropped import record_dropped
from netsim.errors import Fault, InputError

HIGHEST_KV = 1200
BUS_COLUMNS = (
    Column("bus", "integer", minimum=0, maximum=size_limits.LARGEST_BUS_IDENTIFIER, unique=True),
    Column("name", "text", default=None, blank_ok=True),
    Column("vn_kv", "number", above=0, maximum=HIGHEST_KV),
    Column("p_mw", "number", default=0.0, sign="positive is load, so make generation negative"),
    Column("q_mvar", "number", default=0.0, sign="positive is load, so make generation negative"),
    Column("shunt_q_mvar", "number", default=0.0),
    Column("is_slack", "flag", aliases=("slack",)),
)
BRANCH_COLUMNS = (
    Column("from_bus", "bus", aliases=("from",)),
    Column("to_bus", "bus", aliases=("to",)),
    Column("name", "text", default=None, blank_ok=True),
    Column("r_ohm", "number", minimum=0),
    Column("x_ohm", "number"),
    *RATING_COLUMNS,
    Column("in_service", "flag", default=True),
)


def read_csv_folder(folder: Path) -> tuple[Any, list[str]]:
    """The pandapower network, and notes for the user."""
    buses = parse_table(open_sheet(_find_file(folder, "buses"), BUS_COLUMNS, "buses"), BUS_COLUMNS)
    size_limits.require_at_most(len(buses.frame), size_limits.MOST_BUSES, "buses", buses.source)
    _check_buses(buses)
    known = buses.frame.dropna(subset="bus").drop_duplicates("bus").astype({"bus": int}).set_index("bus")
    try:
        sheet = open_sheet(_find_file(folder, "branches"), BRANCH_COLUMNS, "branches")
        branches = parse_table(sheet, BRANCH_COLUMNS, buses=BusFinder(known))
    except InputError as error:
        if not error.faults:
            raise
        raise InputError([*buses.sheet.faults, *error.faults]) from error
    _check_branches(branches, known.vn_kv)
    # A branch that is out of service may be unfinished.
    idle = {f"row {row}" for row in np.asarray(branches.sheet.rows)[branches.frame.in_service.isin([False])]}
    branch_faults = [fault for fault in branches.sheet.faults if fault.place.partition(",")[0] not in idle]
    if faults := [*buses.sheet.faults, *branch_faults]:
        raise input_error(faults)
    placed = branches.frame.dropna(subset=["from_bus", "to_bus"]).astype({"from_bus": int, "to_bus": int})
    net = _build_net(known, placed)
    record_dropped(net, [*unread_columns(buses), *unread_columns(branches)])
    return net, [*buses.notes, *branches.notes]


def _find_file(folder: Path, stem: str) -> Path:
    for suffixes in ((".csv",), (".tsv", ".txt", ".xlsx")):
        paths = sorted(
            path for path in folder.iterdir() if path.stem.lower() == stem and path.suffix.lower() in suffixes
        )
        if len(paths) > 1:
            raise InputError(f"{folder}: {' and '.join(path.name for path in paths)} could each be the table; keep one")
        if paths:
            return paths[0]
    raise InputError(f"{folder}: there is no {stem}.csv; a feeder folder holds buses.csv and branches.csv")


def _check_buses(buses: Table) -> None:
    frame = buses.frame
    if frame.is_slack.notna().all() and not frame.is_slack.any():
        buses.sheet.faults.append(Fault(buses.source, "column is_slack", "no bus is the slack; mark it with 1"))
    for column in ("p_mw", "q_mvar", "shunt_q_mvar"):
        oversized = frame[column].abs() > power_at(frame.vn_kv, MOST_CONNECTION_KA)
        buses.report(oversized, column, f"the value {TOO_LARGE} for this voltage; check the unit in the header")


def _check_branches(branches: Table, vn_kv: pd.Series) -> None:
    frame = branches.frame
    sending, receiving = (frame[end].map(vn_kv).astype(float) for end in ("from_bus", "to_bus"))
    branches.report((frame.from_bus == frame.to_bus).fillna(False), "to_bus", "the branch joins a bus to itself")
    branches.report(
        (sending - receiving).abs() > 0,
        "to_bus",
        "the ends differ in vn_kv; a feeder with transformers needs a pandapower or MATPOWER file",
    )
    shorted = (frame.r_ohm == 0) & (frame.x_ohm == 0)
    branches.report(shorted, "x_ohm", "r_ohm and x_ohm are both zero; give a switch a small value such as 0.0001")
    report_oversized_ratings(branches, np.fmax(sending, receiving))


def _build_net(buses: pd.DataFrame, branches: pd.DataFrame) -> Any:
    import pandapower as pp

    net = empty_network()
    pp.create_buses(net, len(buses), buses.vn_kv.to_numpy(), index=buses.index.to_numpy(), name=buses.name.to_numpy())
    for bus in buses.index[buses.is_slack]:
        pp.create_ext_grid(net, bus)
    loads = buses[(buses.p_mw != 0) | (buses.q_mvar != 0)]
    if len(loads):
        pp.create_loads(net, loads.index.to_numpy(), loads.p_mw.to_numpy(), loads.q_mvar.to_numpy())
    for bus, injection in buses.shunt_q_mvar[buses.shunt_q_mvar != 0].items():
        pp.create_shunt(net, bus, q_mvar=-injection)
    column = {name: values.to_numpy() for name, values in branches.items()}
    pp.create_lines_from_parameters(
        net,
        column["from_bus"],
        column["to_bus"],
        length_km=1.0,
        r_ohm_per_km=column["r_ohm"],
        x_ohm_per_km=column["x_ohm"],
        c_nf_per_km=0.0,
        max_i_ka=column["max_i_ka"],
        name=column["name"],
        in_service=column["in_service"],
        index=branches.index.to_numpy(),
    )
    net.line["rating_mva"] = column["rating_mva"]
    return net
