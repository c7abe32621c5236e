"""From a profile for each of some cells of a network to checked `Profiles`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cases.magnitudes import TOO_LARGE, most_power_mw
from cases.profiles.controllers import why_tap_is_stuck
from netsim.errors import Fault, InputError
from netsim.names import Identifier
from netsim.profiles import PHASE_PARTS, POWER_PARTS, TERM_COLUMNS, Profiles
from netsim.timeline import format_time

POWER = ("p_mw", "q_mvar", "scaling")
PHASE_POWER = (*(name for parts in PHASE_PARTS.values() for name in parts), "scaling")
VARIABLES = {
    "load": POWER,
    "sgen": POWER,
    "storage": POWER,
    "asymmetric_load": PHASE_POWER,
    "asymmetric_sgen": PHASE_POWER,
    "gen": ("p_mw", "scaling"),
    "ext_grid": ("vm_pu",),
    "trafo": ("tap_pos",),
    "trafo3w": ("tap_pos",),
}
SLACK_RANGE_PU = (0.5, 1.5)


@dataclass(frozen=True)
class Term:
    """As a row of `Profiles.terms`. `place` is where the user wrote it."""

    element: str
    id: Identifier
    variable: str
    shape: int
    factor: float
    place: str


def checked_profiles(net: Any, shapes: pd.DataFrame, terms: list[Term], source: str) -> Profiles:
    """Profiles of elements out of service are left out."""
    table = pd.DataFrame(map(vars, terms), columns=[*TERM_COLUMNS, "place"])
    live = {element: set(net[element].index[net[element].in_service.astype(bool)]) for element in VARIABLES}
    live["gen"] -= set(net.gen.index[net.gen.slack.astype(bool)])
    table = table[np.array([term.id in live[term.element] for term in terms], bool)]
    if faults := [Fault(source, place, cause) for place, cause in _faults(net, shapes, table)]:
        raise InputError(faults)
    return Profiles(shapes.set_axis(range(shapes.shape[1]), axis=1), table[TERM_COLUMNS].reset_index(drop=True))


def without_scaling(net: Any, profiles: Profiles) -> Profiles:
    """With each profile of `scaling` multiplied into its element's powers. That sets the stored scaling to 1."""
    scaled = profiles.terms[profiles.terms.variable == "scaling"]
    if scaled.empty:
        return profiles
    known = {term[:3]: term[3:] for term in profiles.terms.itertuples(index=False)}
    products: dict[tuple[int, int], int] = {}
    for element, index, _, scaling, size in scaled.itertuples(index=False):
        del known[element, index, "scaling"]
        net[element].loc[index, "scaling"] = 1.0
        for variable in (name for name in POWER_PARTS if name in VARIABLES[element]):
            shape, factor = known.get((element, index, variable), (None, net[element][variable][index]))
            if shape is not None:
                shape = products.setdefault((shape, scaling), profiles.shapes.shape[1] + len(products))
            known[element, index, variable] = (scaling if shape is None else shape, factor * size)
    values = np.column_stack([profiles.values, *(profiles.values[:, list(pair)].prod(axis=1) for pair in products)])
    shapes = pd.DataFrame(values, profiles.shapes.index)
    shapes.attrs = profiles.shapes.attrs
    return Profiles(shapes, pd.DataFrame([(*cell, *term) for cell, term in known.items()], columns=TERM_COLUMNS))


def _faults(net: Any, shapes: pd.DataFrame, terms: pd.DataFrame) -> Iterator[tuple[str, str]]:
    values, most_mw = shapes.to_numpy(float), most_power_mw(net).to_dict()
    lowest, highest = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
    buses = {element: net[element].bus.to_dict() for element in VARIABLES if "bus" in net[element]}
    for term, again in zip(terms.itertuples(), terms.duplicated(TERM_COLUMNS[:3]), strict=True):
        low, high = sorted((term.factor * lowest[term.shape], term.factor * highest[term.shape]))
        name = f"{term.element} {term.id}"
        if again:
            yield term.place, f"the {term.variable} of {name} has another profile already; delete one"
        elif not np.isfinite(low + high):
            at = shapes.index[np.isfinite(term.factor * values[:, term.shape]).argmin()]
            yield (
                term.place,
                f"there is no number at {format_time(at) if isinstance(at, pd.Timestamp) else f'step {at}'}",
            )
        elif term.variable in POWER_PARTS:
            most = most_mw[buses[term.element][term.id]]
            if max(-low, high) > most and max(-low, high) * abs(net[term.element].scaling[term.id]) > most:
                yield (
                    term.place,
                    f"{max(low, high, key=abs):g} MW or Mvar {TOO_LARGE} for {name} (over {most:.3g}); check the unit",
                )
        elif term.variable == "vm_pu" and not SLACK_RANGE_PU[0] <= low <= high <= SLACK_RANGE_PU[1]:
            yield term.place, f"it runs from {low:g} to {high:g}, but a voltage in pu is between 0.5 and 1.5"
        elif term.variable == "tap_pos":
            first, last = pd.to_numeric(net[term.element].loc[term.id].reindex(["tap_min", "tap_max"])).astype(float)
            if stuck := why_tap_is_stuck(net, term.element, term.id):
                yield term.place, f"it would have no effect, because {stuck}"
            elif low < first or high > last:
                yield (
                    term.place,
                    f"it runs from {low:g} to {high:g}, but the taps of {name} run from {first:g} to {last:g}",
                )
