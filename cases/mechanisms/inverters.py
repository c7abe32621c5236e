"""The inverters of the participants' plants.

A plant that was taken from the network starts with its own settings. `[inverters]` overrides those, and a
participant's cells override both.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cases.inputs import Inputs
from cases.inverter_keys import EITHER_OR, InverterKeys, as_curve, as_power_factor
from cases.inverter_standards import standard_curve
from cases.mechanisms.participants import ParticipantTable
from cases.tables import Column
from markets.participant import Participants
from netsim.inverters import CURVES, Inverter

_optional = partial(Column, default=None, blank_ok=True, seldom_given=True)
INVERTER_COLUMNS = (
    _optional("inverter_mva", "number", minimum=0),
    _optional("volt_var", "text"),
    _optional("volt_watt", "text"),
    _optional("inverter_power_factor", "number", aliases=("inverter_pf",)),
)
# For each column: the setting that it gives, and its reader.
SETTINGS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    **{kind: (kind, partial(as_curve, kind=kind)) for kind in CURVES},
    "inverter_power_factor": ("power_factor", as_power_factor),
}
# Panels are often half as large again as their inverter. A unit mistaken by a thousand lands outside this range.
USUAL_SHARE_OF_PANELS = (0.05, 20)


def read_inverters(
    participants: ParticipantTable, inputs: Inputs, keys: InverterKeys, installed_mw: np.ndarray
) -> list[Inverter | None]:
    """Return each participant's inverter, or None where nothing is said of one. They are left in `inputs` too."""
    table = participants.table
    stated_mva = participants.numbers("inverter_mva")
    share = np.divide(stated_mva, installed_mw, out=np.ones(len(stated_mva)), where=installed_mw > 0)
    is_odd = (share < USUAL_SHARE_OF_PANELS[0]) | (share > USUAL_SHARE_OF_PANELS[1])
    table.report(is_odd, "inverter_mva", "this is far from the plant's renewable_mw; check the units")
    participants.report_oversized(np.nan_to_num(np.where(is_odd, 0, stated_mva))[None], "inverter_mva")
    size_mva = np.where(np.isnan(stated_mva), installed_mw, stated_mva)
    cells = _read_cells(participants, has_size=size_mva > 0)
    if inputs.failure():
        return [None] * len(cells)
    own = participants.taken.inverters if participants.taken else {}
    common = {name: value for name, value in keys if value is not None}
    vn_kv = participants.feeder.net.bus.vn_kv.loc[table.frame.bus].to_numpy(float)
    for row, name in enumerate(participants.names):
        inverter = own.get(row)
        if inverter is None and size_mva[row] > 0 and (common or cells[row] or stated_mva[row] > 0):
            inverter = Inverter(float(size_mva[row]))
        if inverter is not None and inputs.renewable_scale > 0:
            scaled = replace(inverter, size_mva=inputs.renewable_scale * inverter.size_mva)
            inputs.inverters[name] = with_settings(with_settings(scaled, common, vn_kv[row]), cells[row], vn_kv[row])
    return [inputs.inverters.get(name) for name in participants.names]


def beside_other_devices(
    inverters: Mapping[str, Inverter], sites: pd.Index, participants: Participants
) -> dict[str, Inverter]:
    """Tell each inverter how much the other devices behind its meter can draw and feed in."""
    names = list(sites.get_level_values(0))
    draw_mw = participants.most_import_mw.max(axis=0)
    feed_mw = (participants.most_generation_mw - participants.available_mw).max(axis=0).clip(min=0)
    return {
        name: replace(
            each, most_draw_mw=float(draw_mw[names.index(name)]), most_feed_mw=float(feed_mw[names.index(name)])
        )
        for name, each in inverters.items()
    }


def _read_cells(participants: ParticipantTable, has_size: np.ndarray) -> list[dict[str, Any]]:
    table = participants.table
    rows = np.arange(len(table.frame))
    cells: list[dict[str, Any]] = [{} for _ in rows]
    for column, (setting, read) in SETTINGS.items():
        for row, value in enumerate(table.frame.get(column, ())):
            if pd.isna(value) or value == "":
                continue
            try:
                cells[row][setting] = read(value)
            except ValueError as error:
                table.report(rows == row, column, str(error))
        is_used = np.array([each.get(setting, ()) not in ((), 1, -1) for each in cells])
        table.report(is_used & ~has_size, column, "there is no inverter to set; give renewable_mw or inverter_mva")
    has_both = np.array([bool(each.get("volt_var")) and abs(each.get("power_factor", 1)) != 1 for each in cells])
    table.report(has_both, "inverter_power_factor", EITHER_OR)
    return cells


def with_settings(inverter: Inverter, settings: Mapping[str, Any], vn_kv: float) -> Inverter:
    """A new way to give reactive power takes the place of the old one, of either kind."""
    changes = dict(settings)
    for kind in CURVES:
        if isinstance(changes.get(kind), str):
            changes[kind] = standard_curve(changes[kind], kind, inverter.size_mva, vn_kv)
    if changes.get("volt_var") or "power_factor" in changes:
        changes = {"volt_var": (), "power_factor": 1.0, "var_of_headroom": False} | changes
    return replace(inverter, **changes)
