"""The feeder's margins as further coordinates of every box of envelopes, and what they cost.

They belong to envelopes alone. A schedule is cleared at the forecast.
"""

import re
from dataclasses import replace

import numpy as np

from netsim.errors import InfeasibleError
from netsim.margins import NO_MARGINS
from netsim.models import Box, Deviations, Network
from netsim.models.feeder_model import IdleFeeder
from netsim.models.network import ACCURACY
from netsim.models.stress import excess_within
from netsim.opendss.outline import TABLES


def deviating(network: Network) -> Network:
    """Give the network the deviations that its feeder's margins allow."""
    margins = network.feeder.margins
    if not margins or network.deviations is not None:
        return network
    kinds = (re.split(r"[ .]", name, maxsplit=1)[0] for name in network.physics.passive)
    share = np.array([margins.share_of(TABLES.get(kind, kind)) for kind in kinds])
    pu = np.full(len(network.physics.sources), margins.slack_vm_pu)
    passive = (-share, share) if share.any() else None
    source_pu = (-pu, pu) if pu.any() else None
    if passive is None and source_pu is None:
        return network
    return network.changed(deviations=Deviations.of(len(network.timeline), passive=passive, source_pu=source_pu))


def with_margins(network: Network) -> Network:
    """Return the network to issue envelopes on.

    What the margins, or inverters that stay on, break with every site idle counts as the feeder's own.
    """
    wide = deviating(network)
    ranges = network.inverter_ranges
    may_stay_on = ranges is not None and ranges.has_curve.any() and network.deviating_excess is None
    if wide is network and not may_stay_on:
        return network
    excess = np.where(wide.limits.of_feeder, deviating_excess(wide), -np.inf)
    if wide is network and (excess <= np.maximum(network.allowance, network.idle_excess + ACCURACY)).all():
        return network
    wide = wide.changed(deviating_excess=excess)
    if wide.refusing and (unmet := _unmet(wide)):
        raise InfeasibleError(f"{unmet} {_remedy(wide)}, or leave out feeder.own_violations to carry on.")
    return wide


def deviating_excess(network: Network) -> np.ndarray:
    """Return the feeder's `idle_excess` at the worst of its deviations, exactly wherever that is past a limit."""
    # The network adds the sites' reactive demand to each of these.
    absent = -1j * network.fixed_mvar
    points = np.unique([0 * absent, absent, absent + network.inherited_mva], axis=0)
    return np.max([excess_within(network, Box.of_point(site_mva)) for site_mva in points], axis=0)


def without_margins(network: Network) -> Network:
    """Return the network as it would be in a case with no margins, before any room is made for its taps."""
    feeder = replace(network.feeder, margins=NO_MARGINS)
    shared = IdleFeeder(feeder, network.timeline, network.sites, network.physics, network.conditions)
    return network.changed(feeder=feeder, shared=shared, deviations=None, deviating_excess=None, tap_ranges=None)


def notes_on_margins(network: Network) -> tuple[str, ...]:
    """`network` is one that `with_margins` gave."""
    if not (unmet := _unmet(network)):
        return ()
    notes = [f"{unmet} Those issued make no such limit worse. {_remedy(network)}, or widen the limits."]
    # The worst points are those that add most, so they need not show what is broken at the forecast already.
    plain = network.changed(deviating_excess=None)
    if plain.own_violations.any():
        notes.append(f"By itself the feeder also breaks {_first_broken(plain, plain.own_violations)}.")
    return tuple(notes)


def _remedy(network: Network) -> str:
    return "Narrow the margins" if network.feeder.margins else "Give the inverters a gentler curve"


def cost_of_margins(network: Network, limits: Box, without: Box) -> tuple[dict[str, float], str]:
    """Set envelopes against those that would be issued with no margins. Return figures, and a note."""
    hours = network.timeline.step_hours
    ends_mw = (without.high_mw, -without.low_mw, limits.high_mw, -limits.low_mw)
    export_mwh, import_mwh, *left_mwh = (float(hours * np.maximum(mw, 0).sum()) for mw in ends_mw)
    lost_export_mwh = export_mwh - left_mwh[0]
    lost_import_mwh = import_mwh - left_mwh[1]
    export_percent = 100 * lost_export_mwh / export_mwh if export_mwh > 0 else 0.0
    figures = {
        "export_given_up_for_margins_mwh": lost_export_mwh,
        "export_given_up_for_margins_percent": export_percent,
        "import_given_up_for_margins_mwh": lost_import_mwh,
    }
    note = (
        f"The margins of {network.feeder.margins} cost {round(export_percent, 1) + 0.0:g} % of the room to export, "
        f"which would be {export_mwh:.4g} MWh without them."
    )
    return figures, note


def _unmet(network: Network) -> str:
    """Say where the margins or idle inverters break a limit that the forecast keeps, if they do."""
    if network.deviating_excess is None:
        return ""
    broken = network.own_violations & (network.changed(deviating_excess=None).idle_excess <= network.tolerated)
    if not (times := broken.any(axis=1)).any():
        return ""
    margins = network.feeder.margins
    what = f"meet the margins of {margins}" if margins else "carry the reactive power of idle inverters that stay on"
    return (
        f"The feeder cannot {what} in {times.sum():,} of {len(times):,} "
        f"intervals, so no envelope is safe there. They break {_first_broken(network, broken)} with every site idle."
    )


def _first_broken(network: Network, broken: np.ndarray) -> str:
    """Name the worst of the `broken` limits in the first interval that has any."""
    first = int(broken.any(axis=1).argmax())
    limit = int(np.where(broken[first], network.own_excess[first], -np.inf).argmax())
    reading = network.limits.reading(limit, network.own_excess[first, limit])
    return f"{network.limits.name(limit)} ({reading} at {network.timeline.label(first)})"
