"""What each tap changer and shunt step does, from the element's own data.

pandapower's converter mixes up elements that share a characteristic, invents values for a step that is not in it, and
drops some taps at a star point. So it is handed only the one form that it gets right: a single step in ratio.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from netsim.element_tables import flags, numbers, words
from netsim.errors import Fault, InputError

CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
STEPPED_TYPES = ("ratio", "symmetrical", "ideal")
# Each resistive part follows its whole.
IMPEDANCES = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{part}_{side}_percent" for side in SIDES["trafo3w"] for part in ("vk", "vkr")),
}
LEAKAGE_SHARES = ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv")

# Takes a mask of the rows at fault, and the cause.
Refuse = Callable[[np.ndarray, str], None]


def settle_taps(net: Any, name: str) -> None:
    """Rewrite a working copy, with only what is in service, for the positions that it holds now."""
    faults: dict[str, Fault] = {}
    for table, settle in (("trafo", _two_windings), ("trafo3w", _three_windings), ("shunt", _shunts)):

        def refuse(wrong: np.ndarray, cause: str, table: str = table) -> None:
            for place in (f"{table} {element}" for element in net[table].index[wrong]):
                faults.setdefault(place, Fault(name, place, cause))

        if len(net[table]):
            with np.errstate(all="ignore"):
                columns = settle(net, refuse)
            kept = {column: values for column, values in net[table].items() if not str(column).startswith("tap")}
            net[table] = pd.DataFrame(kept | columns, net[table].index)
    if faults:
        raise InputError(faults.values())


def ignored_because(rows: pd.DataFrame, tap: str) -> np.ndarray:
    """For each tap that is off neutral and yet does nothing, the first of its settings that is empty; else ""."""
    kind = words(rows, f"{tap}_changer_type")
    percent, degrees = (np.nan_to_num(numbers(rows, f"{tap}_step_{unit}")) for unit in ("percent", "degree"))
    empty = {
        f"{tap}_changer_type": kind == "",
        f"{tap}_side": words(rows, f"{tap}_side") == "",
        f"{tap}_neutral": np.isnan(numbers(rows, f"{tap}_neutral")),
        f"{tap}_step_percent": (percent == 0) & ((kind != "ideal") | (degrees == 0)),
    }
    moved = _moved(rows, tap)
    return np.select([moved & missing for missing in empty.values()], list(empty), "")


def _moved(rows: pd.DataFrame, tap: str) -> np.ndarray:
    """Off neutral, and not left to a characteristic table."""
    steps = numbers(rows, f"{tap}_pos") - np.nan_to_num(numbers(rows, f"{tap}_neutral"))
    return (np.abs(steps) > 0) & ~flags(rows, f"{tap}_dependency_table", False)


def _two_windings(net: Any, refuse: Refuse) -> dict[str, Any]:
    rows = net.trafo
    first, impedances = _first_changer(net, "trafo", refuse)
    tabulated = flags(rows, "tap2_dependency_table", False) & ~np.isnan(numbers(rows, "tap2_pos"))
    refuse(tabulated, "tap2_dependency_table is set, but only the first tap changer can have a table")
    factors = {"tap": first, "tap2": _stepped(rows, "tap2", refuse)}
    on_sides = [_by_side(rows, tap, factor, SIDES["trafo"], refuse) for tap, factor in factors.items()]
    high, low = np.prod(on_sides, axis=0)
    return {
        **impedances,
        **_single_step("tap", "hv", high),
        **_single_step("tap2", "lv", low),
        # Once one transformer has these columns, the others have NaN in them.
        **{column: np.nan_to_num(numbers(rows, column), nan=0.5) for column in LEAKAGE_SHARES},
        "shift_degree": numbers(rows, "shift_degree") + np.angle(high / low, deg=True),
        "tap_dependency_table": False,
    }


def _three_windings(net: Any, refuse: Refuse) -> dict[str, Any]:
    rows, sides = net.trafo3w, SIDES["trafo3w"]
    factor, impedances = _first_changer(net, "trafo3w", refuse)
    refuse(_moved(rows, "tap2"), "tap2_pos is set, but a three-winding transformer has only one tap changer")
    high, middle, low = _by_side(rows, "tap", factor, sides, refuse)
    tap_side, loss_side = (words(rows, column) for column in ("tap_side", "loss_side"))
    return {
        **impedances,
        **_single_step("tap", tap_side, factor),
        "shift_mv_degree": numbers(rows, "shift_mv_degree") + np.angle(high / middle, deg=True),
        "shift_lv_degree": numbers(rows, "shift_lv_degree") + np.angle(high / low, deg=True),
        "tap_at_star_point": flags(rows, "tap_at_star_point", False),
        "tap_dependency_table": False,
        # The converter would drop the iron losses.
        "loss_side": np.where(np.isin(loss_side, sides), loss_side, "hv"),
    }


def _shunts(net: Any, refuse: Refuse) -> dict[str, Any]:
    rows = net.shunt
    step = numbers(rows, "step")
    tabulated = flags(rows, "step_dependency_table", False)
    columns = ("p_mw", "q_mvar")
    found = _look_up(net, "shunt", tabulated, step, columns, refuse)
    powers = {column: np.where(tabulated, found[column], numbers(rows, column) * step) for column in columns}
    return {**powers, "step": 1.0, "step_dependency_table": False, "id_characteristic_table": np.nan}


def _single_step(tap: str, side: Any, factor: np.ndarray) -> dict[str, Any]:
    settings = {"side": side, "changer_type": "Ratio", "neutral": 0.0, "pos": 1.0, "step_degree": 0.0}
    return {f"{tap}_{key}": value for key, value in (settings | {"step_percent": 100 * (abs(factor) - 1)}).items()}


def _by_side(rows: pd.DataFrame, tap: str, factor: np.ndarray, sides: tuple[str, ...], refuse: Refuse) -> np.ndarray:
    side = words(rows, f"{tap}_side")
    refuse((factor != 1) & ~np.isin(side, sides), f"{tap}_side must be one of {', '.join(sides)}")
    return np.array([np.where(side == each, factor, 1) for each in sides])


def _first_changer(net: Any, table: str, refuse: Refuse) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The complex factor on its winding's voltage, and the short-circuit voltages at its position."""
    rows, columns = net[table], IMPEDANCES[table]
    position = numbers(rows, "tap_pos")
    position = np.where(np.isnan(position), numbers(rows, "tap_neutral"), position)
    tabulated = flags(rows, "tap_dependency_table", False)
    found = _look_up(net, table, tabulated, position, ("voltage_ratio", "angle_deg", *columns), refuse)
    refuse(found["voltage_ratio"] <= 0, "its voltage_ratio in trafo_characteristic_table must be above zero")
    listed = found["voltage_ratio"] * np.exp(1j * np.deg2rad(found["angle_deg"]))
    curved = flags(rows, "tap_dependent_impedance", False) & ~tabulated
    own = _from_curves(net, table, curved, position, refuse)
    impedances = {column: np.where(tabulated, found[column], own[column]) for column in columns}
    for whole, resistive in zip(columns[::2], columns[1::2], strict=True):
        usable = (impedances[whole] != 0) & (abs(impedances[resistive]) <= abs(impedances[whole]))
        refuse((tabulated | curved) & ~usable, f"at this tap_pos, {whole} is zero, not a number, or below {resistive}")
    return np.where(tabulated, listed, _stepped(rows, "tap", refuse)), impedances


def _stepped(rows: pd.DataFrame, tap: str, refuse: Refuse) -> np.ndarray:
    """The complex factor on the winding's voltage that equal steps give."""
    if not (moved := _moved(rows, tap)).any():
        return np.ones(len(rows), complex)
    kind = words(rows, f"{tap}_changer_type")
    refuse(moved & (kind == "tabular"), f"{tap}_changer_type is Tabular, but {tap}_dependency_table is not set")
    unknown = moved & ~np.isin(kind, ["", *STEPPED_TYPES])
    refuse(unknown, f"{tap}_changer_type must be Ratio, Symmetrical, Ideal, Tabular or empty")
    acts, ideal = moved & (ignored_because(rows, tap) == ""), kind == "ideal"
    steps = numbers(rows, f"{tap}_pos") - numbers(rows, f"{tap}_neutral")
    percent, degrees = (numbers(rows, f"{tap}_step_{unit}") for unit in ("percent", "degree"))
    share, angle = (np.where(np.isnan(values), 0, values) for values in (percent / 100, np.deg2rad(degrees)))
    both = acts & ideal & (share != 0) & (angle != 0)
    refuse(both, f"an Ideal changer takes {tap}_step_percent or {tap}_step_degree, not both")
    turned = np.exp(1j * np.where(angle != 0, steps * angle, 2 * np.arcsin(steps * share / 2)))
    factor = np.where(acts, np.where(ideal, turned, 1 + steps * share * np.exp(1j * angle)), 1)
    usable = np.isfinite(factor) & (ideal | (factor.real > 0))
    refuse(~usable, f"{tap}_pos and its step give no usable impedance or ratio")
    return factor


def _look_up(
    net: Any, table: str, wanted: np.ndarray, step: np.ndarray, columns: tuple[str, ...], refuse: Refuse
) -> dict[str, np.ndarray]:
    """For each element in `wanted`, the values in the row of its own characteristic and step. NaN for the others."""
    found = np.full((len(step), len(columns)), np.nan)
    if wanted.any():
        name = f"{table.removesuffix('3w')}_characteristic_table"
        listed = net[name] if isinstance(net.get(name), pd.DataFrame) else pd.DataFrame()
        ids, steps = numbers(listed, "id_characteristic"), numbers(listed, "step")
        values = np.column_stack([numbers(listed, column) for column in columns])
        if "angle_deg" in columns:
            values[words(listed, "angle_deg") == "", columns.index("angle_deg")] = 0
        own = numbers(net[table], "id_characteristic_table")
        refuse(wanted & np.isnan(own), f"it is to follow {name}, but its id_characteristic_table is empty")
        for row in np.flatnonzero(wanted):
            matches = values[(ids == own[row]) & (steps == step[row])]
            if table == "shunt" and step[row] == 0 and not len(matches):
                found[row] = 0  # switched off, which tables seldom list
            elif problem := _row_problem(matches, columns):
                cause = f"{name} has {problem} for id_characteristic {own[row]:g} at step {step[row]:g}"
                refuse(np.arange(len(step)) == row, cause)
            else:
                found[row] = matches[0]
    return dict(zip(columns, found.T, strict=True))


def _row_problem(matches: np.ndarray, columns: tuple[str, ...]) -> str | None:
    if not len(matches):
        return "no row"
    if not (finite := np.isfinite(matches).all(axis=0)).all():
        return f"no number in {columns[finite.argmin()]}"
    return "rows that differ" if (matches != matches[0]).any() else None


def _from_curves(
    net: Any, table: str, curved: np.ndarray, position: np.ndarray, refuse: Refuse
) -> dict[str, np.ndarray]:
    """The nameplate's short-circuit voltages, or those of the curves that pandapower 2 kept in `characteristic`."""
    values = {column: numbers(net[table], column) for column in IMPEDANCES[table]}
    curves = {column: numbers(net[table], f"{column}_characteristic") for column in values}
    refuse(curved & np.isnan(list(curves.values())).all(axis=0), "tap_dependent_impedance is set, but names no curve")
    for column, ids in curves.items():
        for row in np.flatnonzero(curved & ~np.isnan(ids)):
            try:
                values[column][row] = float(net["characteristic"]["object"].loc[ids[row]](position[row]))
            except (LookupError, TypeError, ValueError, AttributeError, NotImplementedError):
                cause = f"its {column}_characteristic {ids[row]:g} is no usable curve of the characteristic table"
                refuse(np.arange(len(ids)) == row, cause)
    return values
