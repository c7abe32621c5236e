"""Profiles from a table with columns such as `load.3.p_kw`."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cases.days import Ranges, is_among, rows_of, split_days
from cases.keys import suggest
from cases.profiles.terms import VARIABLES, Term, checked_profiles
from cases.series import UNREAD_REMARKS, Flaws, column_faults, cut_to, headers_of, unit_doubts
from cases.tables.columns import UNITS, squash
from cases.tables.outside_units import contradiction
from cases.tables.units import states_unit
from cases.varying import Series
from netsim.errors import MOST_FAULTS_SHOWN, Fault, InputError
from netsim.names import Identifier, is_named
from netsim.profiles import LEFT_OUT, POWER_PARTS, Profiles

# Names may have dots in them, as SimBench's do.
HEADER = re.compile(r"\s*(?P<element>[^.]+?)\s*\.\s*(?P<id>.+?)\s*\.\s*(?P<variable>[^.]+?)\s*")
SPELLINGS = {
    **{
        squash(name.rpartition("_")[0]) + unit: (name, 1 / count)
        for name in POWER_PARTS
        for unit, count in UNITS[name.rpartition("_")[2]].items()
    },
    **{squash(name): (name, 1.0) for name in ("scaling", "vm_pu", "tap_pos")},
}
FLAWED_DAYS = "flawed_days"
EXAMPLES = "load.3.p_kw, sgen.0.p_mw or ext_grid.0.vm_pu"


def profiles_of_table(net: Any, table: Series) -> tuple[Profiles, list[str]]:
    """The profiles and notes for the user. A column that looks like no profile may be a case's series.

    Days with a flaw are left out, so their user must call `require_sound_days`.
    """
    frame, source = table.frame, str(table.source)
    finder, terms, faults, used, unused = _ElementFinder(net), [], [], list[str](), []
    for header in headers_of(frame):
        if not re.search(rf"(?i)\..*\.|^\W*({'|'.join(VARIABLES)})[\W_]*\d", header):
            unused.append(header)
        elif isinstance(found := finder.find(header), str):
            faults.append(Fault(source, f"column {header}", found))
        elif header not in frame:
            faults += column_faults(frame, header)
        elif states_unit(header) and (doubts := unit_doubts(frame, header)):
            faults.append(Fault(source, f"column {header}", contradiction(doubts)))
        else:
            terms.append(Term(*found[:3], len(used), found[3], f"column {header}"))
            used.append(header)
    if faults or not terms:
        raise InputError(faults or [Fault(source, "", f"no column is a profile; name them like {EXAMPLES}")])
    frame = _sound_days(Series(frame[used], source))
    profiles = checked_profiles(net, frame, terms, source)
    profiles.shapes.attrs[LEFT_OUT] = frame.attrs.get(UNREAD_REMARKS, {}).get(False, ())
    notes = [f"{source}: these columns name no element and were not used: {', '.join(unused[:10])}"] if unused else []
    return profiles, [*frame.attrs.get("notes", ()), *notes, *_notes_on_scaling(net, profiles, source)]


def require_sound_days(profiles: Series, used: Ranges | None) -> None:
    """Raise the flaws of the days that are `used`, or with None of all days."""
    if FLAWED_DAYS in profiles.frame.attrs:
        flawed = profiles.frame.attrs[FLAWED_DAYS].faults
        if faults := [fault for date, fault in flawed.items() if used is None or is_among(date, used)]:
            raise InputError(dict.fromkeys(faults))


def _sound_days(table: Series) -> pd.DataFrame:
    frame = table.frame
    frame.attrs.pop(FLAWED_DAYS, None)
    if not (lacking := frame.isna().to_numpy()).any():
        return frame
    sound = []
    dates = []
    faults = []
    for day in split_days(table, 0):
        if not (columns := lacking[day.first : day.end].any(axis=0)).any():
            sound.append(day)
            continue
        for header in frame.columns[columns][:MOST_FAULTS_SHOWN]:
            found = column_faults(frame.iloc[day.first : day.end], header)
            faults += found
            dates += [day.date] * len(found)
    if not sound:
        raise InputError(dict.fromkeys(faults))
    frame = cut_to(frame, rows_of(sound), str(table.source))
    frame.attrs[FLAWED_DAYS] = Flaws(pd.Series(faults, dates, object))
    return frame


class _ElementFinder:
    def __init__(self, net: Any) -> None:
        self._net, self._names = net, dict[str, dict[str, list[Identifier]]]()

    def find(self, header: str) -> tuple[str, Identifier, str, float] | str:
        """The element, its index, the variable and the factor to its unit, or else what is wrong."""
        if not (match := HEADER.fullmatch(header)):
            return f"a profile is named by element, index and quantity, like {EXAMPLES}"
        element, label = match["element"].lower(), match["id"]
        if element not in VARIABLES:
            return f"no {element} can follow a profile; the elements that can are {', '.join(VARIABLES)}"
        variable, factor = SPELLINGS.get(squash(match["variable"]), ("", 1.0))
        if variable not in VARIABLES[element]:
            return f"a {element} has profiles of {', '.join(VARIABLES[element])}, with power also in kW and kvar"
        rows = self._net[element]
        if is_named(rows) and label in rows.index:
            return element, label, variable, factor
        if re.fullmatch(r"-?[0-9]{1,18}", label) and int(label) in rows.index:
            return element, int(label), variable, factor
        if len(found := self._named(element, label)) == 1:
            return element, found[0], variable, factor
        if found:
            return f"{len(found)} rows of {element} have the name {label!r}; give the index"
        known = [*map(str, rows.index), *rows.get("name", pd.Series()).dropna().astype(str)]
        hint = suggest(label, known, f"{element} indices") if known and not label.isdecimal() else _span(rows.index)
        return f"the network has no {element} {label}; {hint}"

    def _named(self, element: str, label: str) -> list[Identifier]:
        if element not in self._names:
            self._names[element] = {}
            for index, name in self._net[element].get("name", pd.Series()).dropna().items():
                self._names[element].setdefault(" ".join(str(name).casefold().split()), []).append(index)
        return self._names[element].get(" ".join(label.casefold().split()), [])


def _span(index: pd.Index) -> str:
    return f"its indices run from {index.min()} to {index.max()}" if len(index) else "it has none at all"


def _notes_on_scaling(net: Any, profiles: Profiles, source: str) -> Iterator[str]:
    for element in (element for element, variables in VARIABLES.items() if "scaling" in variables):
        terms = profiles.terms[profiles.terms.element == element]
        scaling = net[element].scaling[terms.id[~terms.id.isin(terms.id[terms.variable == "scaling"])].unique()]
        if len(scaled := scaling[scaling != 1]):
            more = f" (and {len(scaled) - 1} more)" if len(scaled) > 1 else ""
            yield (
                f"{source}: as in pandapower, the stored scaling multiplies a profile, and that of {element} "
                f"{scaled.index[0]}{more} is {scaled.iloc[0]:g}; "
                f"a column {element}.{scaled.index[0]}.scaling replaces it"
            )
