"""A MATPOWER case as a pandapower network with the same admittances."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases import size_limits
from cases.feeders.empty_network import empty_network
from cases.feeders.matpower_joins import raise_tiny_impedances
from cases.feeders.matpower_script import COLUMNS, run_case_file
from cases.tables import read_text
from netsim.charging import CHARGING, STAND_IN
from netsim.dropped import record_dropped
from netsim.errors import Fault, InputError

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
READ_FIELDS = ("version", "baseMVA", "bus", "gen", "branch", "bus_name")
# Costs and labels, which do not bear on a power flow.
IDLE_FIELDS = ("gencost", "dclinecost", "areas", "gentype", "genfuel", "gen_name", "branch_name")
MAY_BE_INFINITE = ["QMAX", "QMIN", "MBASE", "RATE_A", "RATE_B", "RATE_C"]
ASSUMED_KV = 100.0
DC_LINE_STATUS = 2
# Columns that a case may leave off. Those after them are ramp rates, participation factors and results.
CAPABILITY_CURVE = ["PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"]
FURTHER_COLUMNS = {"bus": [], "gen": ["PMAX", "PMIN", *CAPABILITY_CURVE], "branch": ["ANGMIN", "ANGMAX"]}
GENERATOR_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}
FULL_TURN_DEGREES = 360


def read_matpower(path: Path) -> tuple[Any, list[str]]:
    """The network, and notes for the user."""

    source = str(path)
    fields = run_case_file(read_text(path), source)
    base_mva = fields.get("baseMVA")
    if not isinstance(base_mva, float) or not 0 < base_mva < np.inf:
        raise InputError(f"{source}: mpc.baseMVA must be a number above zero")
    if _has_dc_lines(fields.get("dcline", [])):
        raise InputError(f"{source}: mpc.dcline holds DC lines, which cannot be represented")
    bus, gen, branch = (_table(fields, name, source) for name in ("bus", "gen", "branch"))
    size_limits.require_at_most(len(bus), size_limits.MOST_BUSES, "buses", source)
    isolated = bus.BUS_I[bus.BUS_TYPE == ISOLATED]
    gen.loc[gen.GEN_BUS.isin(isolated), "GEN_STATUS"] = 0
    branch.loc[branch.F_BUS.isin(isolated) | branch.T_BUS.isin(isolated), "BR_STATUS"] = 0
    _check(bus, gen, branch, source)
    gen, branch = gen[gen.GEN_STATUS > 0], branch[branch.F_BUS.isin(bus.BUS_I) & branch.T_BUS.isin(bus.BUS_I)].copy()
    bus = bus.set_index(bus.BUS_I.to_numpy(np.int64))
    notes = _settle_reference(bus, gen, source) + raise_tiny_impedances(branch, base_mva, source)
    bus["BASE_KV"] = bus.BASE_KV.where(np.isfinite(bus.BASE_KV) & (bus.BASE_KV > 0), 0)
    if (bus.BASE_KV[bus.BUS_TYPE != ISOLATED] == 0).any():
        notes.append(f"{source}: buses with no baseKV were given {ASSUMED_KV:g} kV, which affects currents in kA only")
    bus["BASE_KV"] = bus.BASE_KV.replace(0, ASSUMED_KV)
    names = fields.get("bus_name")
    net = empty_network(sn_mva=base_mva)
    _add_buses(net, bus, names if isinstance(names, list) and len(names) == len(bus) else None)
    _add_generators(net, bus, gen.astype({"GEN_BUS": np.int64}))
    _add_branches(net, branch.astype({"F_BUS": np.int64, "T_BUS": np.int64}))
    record_dropped(net, _unread(fields, gen, branch[branch.BR_STATUS != 0]))
    return net, notes


def _unread(fields: dict[str, Any], gen: pd.DataFrame, branch: pd.DataFrame) -> Iterator[str]:
    """Of the generators and branches in service."""
    for name, value in fields.items():
        if name not in (*READ_FIELDS, *IDLE_FIELDS, "dcline") and np.size(value):
            yield f"mpc.{name}"
    if (gen[CAPABILITY_CURVE].abs() > 0).any(axis=None):
        yield "the capability curves (PC1 to QC2MAX) of mpc.gen"
    # Zero is no limit. A branch within RATE_A is within any higher rating.
    normal_mva = branch.RATE_A.replace(0, np.inf)
    for column in ("RATE_B", "RATE_C"):
        if branch[column].between(0, normal_mva, inclusive="neither").any():
            yield f"{column} of mpc.branch"
    for column in FURTHER_COLUMNS["branch"]:
        if branch[column].abs().between(0, FULL_TURN_DEGREES, inclusive="neither").any():
            yield f"{column} of mpc.branch"


def _has_dc_lines(lines: Any) -> bool:
    has_status = isinstance(lines, np.ndarray) and lines.ndim == 2 and lines.shape[1] > DC_LINE_STATUS
    return bool(lines[:, DC_LINE_STATUS].any() if has_status else np.size(lines))


def _table(fields: dict[str, Any], name: str, source: str) -> pd.DataFrame:
    matrix, columns = fields.get(name), COLUMNS[name]
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.shape[1] < len(columns):
        raise InputError(f"{source}: mpc.{name} must be a matrix of at least {len(columns)} columns (case format 2)")
    columns = [*columns, *FURTHER_COLUMNS[name]]
    return pd.DataFrame(matrix).reindex(columns=range(len(columns))).set_axis(columns, axis=1)


def _check(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, source: str) -> None:
    bad_number = (bus.BUS_I % 1 != 0) | ~bus.BUS_I.between(0, size_limits.LARGEST_BUS_IDENTIFIER)
    live = {"bus": bus.BUS_TYPE != ISOLATED, "gen": ~(gen.GEN_STATUS <= 0), "branch": branch.BR_STATUS != 0}
    rules = [
        ("bus", "BUS_TYPE", ~bus.BUS_TYPE.isin([PQ, PV, REFERENCE, ISOLATED]), "the type must be 1, 2, 3 or 4"),
        ("bus", "BASE_KV", bus.BASE_KV < 0, "the value is negative"),
        ("gen", "GEN_BUS", ~gen.GEN_BUS.isin(bus.BUS_I), "there is no such bus"),
        *(("branch", end, ~branch[end].isin(bus.BUS_I), "there is no such bus") for end in ("F_BUS", "T_BUS")),
        *(("branch", column, branch[column] < 0, "the value is negative") for column in ("RATE_A", "TAP")),
        ("branch", "BR_X", (branch.BR_R == 0) & (branch.BR_X == 0), "the branch has no impedance"),
        ("branch", "BR_STATUS", np.isfinite(branch.BR_STATUS) & (branch.BR_STATUS != 1), "the status must be 0 or 1"),
    ]
    for name, table in (("bus", bus), ("gen", gen), ("branch", branch)):
        for column, values in table[COLUMNS[name]].items():
            wrong = values.isna() if column in MAY_BE_INFINITE else ~np.isfinite(values)
            rules.append((name, column, wrong, "the value is not a finite number"))
    rules = [
        ("bus", "BUS_I", bad_number | bus.BUS_I.duplicated(), "the number is used twice, or is no usable identifier"),
        *((name, column, wrong & live[name], cause) for name, column, wrong, cause in rules),
    ]
    faults = [
        Fault(source, f"mpc.{name} row {row + 1}, column {column}", cause)
        for name, column, wrong, cause in rules
        for row in np.flatnonzero(wrong)[:100]
    ]
    if faults:
        raise InputError(faults)


def _settle_reference(bus: pd.DataFrame, gen: pd.DataFrame, source: str) -> list[str]:
    """A bus holds its voltage only with a generator in service. With no such reference, the first PV bus is it."""
    fed = bus.index.isin(gen.GEN_BUS)
    if (fed & (bus.BUS_TYPE == REFERENCE)).any():
        unfed = bus.index[~fed & (bus.BUS_TYPE == REFERENCE)]
        return [f"{source}: reference bus {number} has no generator in service, so it is a PQ bus" for number in unfed]
    if (held := bus.index[fed & (bus.BUS_TYPE == PV)]).empty:
        cause = "the reference bus is missing or has no generator in service, and no PV bus can take its place"
        raise InputError([Fault(source, "mpc.bus, column BUS_TYPE", cause)])
    bus.loc[held[0], "BUS_TYPE"] = REFERENCE
    return [f"{source}: no reference bus has a generator in service, so bus {held[0]} is the slack, as in MATPOWER"]


def _add_buses(net: Any, bus: pd.DataFrame, names: list[str] | None) -> None:
    import pandapower as pp

    in_service = (bus.BUS_TYPE != ISOLATED).to_numpy()
    pp.create_buses(net, len(bus), bus.BASE_KV.to_numpy(), index=bus.index, name=names, in_service=in_service)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = bus.VMIN, bus.VMAX
    # Demand at an isolated bus stays, to be reported as unsupplied.
    demand = bus[["PD", "QD"]].where(np.isfinite, 0)
    if len(loads := demand[demand.any(axis=1)]):
        pp.create_loads(net, loads.index, loads.PD.to_numpy(), loads.QD.to_numpy())
    if len(shunts := bus[((bus.GS != 0) | (bus.BS != 0)) & in_service]):
        pp.create_shunts(net, shunts.index, q_mvar=-shunts.BS.to_numpy(), p_mw=shunts.GS.to_numpy())


def _add_generators(net: Any, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    import pandapower as pp

    kind = gen.GEN_BUS.map(bus.BUS_TYPE)
    set_point = gen.groupby("GEN_BUS").VG.last()  # as in MATPOWER, where generators at one bus disagree
    for slack in gen.GEN_BUS[kind == REFERENCE].unique():
        pp.create_ext_grid(net, slack, vm_pu=set_point[slack], va_degree=bus.VA[slack])
    limits = gen[list(GENERATOR_LIMITS.values())].set_axis(list(GENERATOR_LIMITS), axis=1)
    # The generators at a reference bus are one external grid.
    together = limits[kind == REFERENCE].groupby(gen.GEN_BUS, sort=False).sum(min_count=1)
    if len(held := gen[kind == PV]):
        pp.create_gens(net, held.GEN_BUS.to_numpy(), held.PG.to_numpy(), set_point[held.GEN_BUS].to_numpy())
    if len(fixed := gen[kind == PQ]):
        pp.create_sgens(net, fixed.GEN_BUS.to_numpy(), fixed.PG.to_numpy(), fixed.QG.to_numpy())
    for table, stated in (("ext_grid", together), ("gen", limits[kind == PV]), ("sgen", limits[kind == PQ])):
        net[table][list(GENERATOR_LIMITS)] = stated.where(np.isfinite).to_numpy()


def _add_branches(net: Any, branch: pd.DataFrame) -> None:
    branch = branch.assign(
        from_kv=branch.F_BUS.map(net.bus.vn_kv),
        to_kv=branch.T_BUS.map(net.bus.vn_kv),
        ratio=branch.TAP.replace(0, 1),
        rating_mva=branch.RATE_A.replace([0, np.inf], np.nan),
        in_service=branch.BR_STATUS != 0,
    )
    is_line = (branch.ratio == 1) & (branch.SHIFT == 0) & (branch.from_kv == branch.to_kv)
    if is_line.any():
        _add_lines(net, branch[is_line])
    if not is_line.all():
        _add_transformers(net, branch[~is_line])


def _add_lines(net: Any, lines: pd.DataFrame) -> None:
    import pandapower as pp

    base_ohm = lines.to_kv.to_numpy() ** 2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        lines.F_BUS.to_numpy(),
        lines.T_BUS.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=lines.BR_R.to_numpy() * base_ohm,
        x_ohm_per_km=lines.BR_X.to_numpy() * base_ohm,
        c_nf_per_km=lines.BR_B.to_numpy() / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=np.nan,
        in_service=lines.in_service.to_numpy(),
    )
    net.line["rating_mva"] = lines.rating_mva.to_numpy()


def _add_transformers(net: Any, trafos: pd.DataFrame) -> None:
    """MATPOWER's ratio sits at the from end, whichever voltage that has; it becomes that winding's rated voltage."""
    import pandapower as pp

    steps_down = (trafos.from_kv >= trafos.to_kv).to_numpy()
    from_winding_kv = trafos.from_kv * trafos.ratio
    pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(steps_down, trafos.F_BUS, trafos.T_BUS),
        lv_buses=np.where(steps_down, trafos.T_BUS, trafos.F_BUS),
        sn_mva=net.sn_mva,
        vn_hv_kv=np.where(steps_down, from_winding_kv, trafos.to_kv),
        vn_lv_kv=np.where(steps_down, trafos.to_kv, from_winding_kv),
        vkr_percent=100 * trafos.BR_R.to_numpy(),
        vk_percent=100 * np.copysign(np.hypot(trafos.BR_R, trafos.BR_X), trafos.BR_X).to_numpy(),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(steps_down, trafos.SHIFT, -trafos.SHIFT),
        in_service=trafos.in_service.to_numpy(),
    )
    net.trafo["rating_mva"] = trafos.rating_mva.to_numpy()
    net.trafo["nameplate_limit"] = False
    if len(charged := trafos[(trafos.BR_B != 0) & trafos.in_service]):
        net.trafo[CHARGING] = trafos.BR_B.to_numpy() * net.sn_mva
        half_mvar, own = charged.BR_B.to_numpy() * net.sn_mva / 2, net.shunt.index
        pp.create_shunts(net, charged.F_BUS.to_numpy(), q_mvar=-half_mvar / charged.ratio.to_numpy() ** 2)
        pp.create_shunts(net, charged.T_BUS.to_numpy(), q_mvar=-half_mvar)
        net.shunt[STAND_IN] = ~net.shunt.index.isin(own)
