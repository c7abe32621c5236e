"""Telling the user what a given source voltage replaces."""

import math
from typing import Any

from netsim.band import LOW_VOLTAGE_KV


def source_change(net: Any, lowest_pu: float, highest_pu: float, source: int | None = None) -> list[str]:
    """A note on one external grid, by default the first. The pu are those of its bus, whatever the model calls 1 pu."""
    slacks = net.ext_grid if source is None else net.ext_grid.loc[[source]]
    if slacks.empty:
        slacks = net.gen[net.gen.slack.astype(bool)]
    if slacks.empty or slacks.bus.iloc[0] not in net.bus.index:
        return []
    bus, before_pu = slacks.bus.iloc[0], float(slacks.vm_pu.iloc[0])
    if lowest_pu == highest_pu and math.isclose(before_pu, lowest_pu):
        return []
    kv = float(net.bus.vn_kv[bus])
    scale, unit = (1000 * kv / math.sqrt(3), "V") if kv < LOW_VOLTAGE_KV else (kv, "kV")

    def said(*values_pu: float) -> str:
        in_pu, in_volts = (" to ".join(f"{factor * value:.4g}" for value in values_pu) for factor in (1, scale))
        return f"{in_pu} pu ({in_volts} {unit})"

    now = said(lowest_pu) if lowest_pu == highest_pu else said(lowest_pu, highest_pu)
    return [f"The source at bus {bus} was {said(before_pu)}, and is now {now}."]
