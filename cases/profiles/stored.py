"""The profiles that come with a network: SimBench's, the data of ConstControl, and the set points of a result."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from cases.profiles.controllers import Record, as_record
from cases.profiles.terms import VARIABLES, Term, checked_profiles
from netsim.dropped import record_dropped
from netsim.element_tables import flags, in_service, words
from netsim.errors import Fault, InputError
from netsim.profiles import Profiles

SIMBENCH_ZONE, SIMBENCH_FORMAT = "Europe/Berlin", "%d.%m.%Y %H:%M"
# For each cell that SimBench varies: the tables of its shapes, and the ending of their names.
SIMBENCH_SHAPES = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}
# pandapower's JSON holds a time as milliseconds since 1970, which no count of time steps reaches.
LEAST_EPOCH_MS = 10**11
CONTROLLERS = "controllers"


def take_stored_profiles(net: Any, controllers: dict[Any, Record], source: str) -> Profiles | str | None:
    """Take them out of the network. If they are unusable, the reason, which matters only to one who asks for them."""
    library = net.pop("profiles", None)
    followed = {index: record.fields for index, record in controllers.items() if _is_profile(record)}
    try:
        if followed:
            stored: Profiles | None = _of_controllers(net, followed, source)
        else:
            stored = _of_simbench(net, library, source) if isinstance(library, dict) and library else None
        if isinstance(library, Sized) and len(library) and not _covers_simbench(net, stored):
            record_dropped(net, ["the network's entry profiles"])
        return stored
    except InputError as error:
        return str(error)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        return f"{source}: its stored profiles cannot be read ({error})"


def _covers_simbench(net: Any, stored: Profiles | None) -> bool:
    """Whether every element that names one of SimBench's profiles has one, which may be a controller's."""
    if stored is None:
        return False
    for element, variable in SIMBENCH_SHAPES:
        rows = in_service(net, element)
        naming = rows.index[(words(rows, "profile") != "") & ~flags(rows, "slack", False)]
        if not naming.isin(stored.terms_of(element, variable).id).all():
            return False
    return True


def _is_profile(record: Record) -> bool:
    fields = record.fields
    known = str(fields.get("variable")) in VARIABLES.get(str(fields.get("element")), ())
    return record.kind == "ConstControl" and known and as_record(fields.get("data_source")) is not None


def _of_controllers(net: Any, controllers: dict[Any, dict[str, Any]], source: str) -> Profiles:
    columns: dict[tuple[int, Any], pd.Series] = {}
    terms, shape_of = [], dict[tuple[int, Any], int]()
    for index, fields in controllers.items():
        data, place, element = as_record(fields["data_source"]), f"controller {index}", fields["element"]
        assert data is not None
        frame, ids, names = data.fields["df"], np.ravel(fields["element_index"]), np.ravel(fields["profile_name"])
        labels = {str(label): label for label in frame.columns}
        for id_, name, factor in np.broadcast(ids, names, np.ravel(fields.get("scale_factor", 1.0))):
            if id_ not in net[element].index or str(name) not in labels:
                missing = f"{element} {id_} is not in the network" if str(name) in labels else f"its data has no {name}"
                raise InputError([Fault(source, place, missing)])
            if (key := (id(frame), name)) not in columns:
                columns[key], shape_of[key] = pd.to_numeric(frame[labels[str(name)]], errors="coerce"), len(columns)
            terms.append(Term(element, int(id_), fields["variable"], shape_of[key], float(factor), place))
    shapes = pd.concat(columns.values(), axis=1, ignore_index=True).astype(float).sort_index()
    shapes.index = _evenly_spaced(_as_times(shapes.index), source)
    shapes.attrs = {CONTROLLERS: list(controllers)}
    return checked_profiles(net, shapes, terms, source)


def _as_times(index: pd.Index) -> pd.Index:
    """Counted time steps stay as they are."""
    if pd.api.types.is_numeric_dtype(index):
        return pd.to_datetime(index, unit="ms") if index.min() >= LEAST_EPOCH_MS else index
    return index if isinstance(index, pd.DatetimeIndex) else pd.to_datetime(index, format="ISO8601")


def _of_simbench(net: Any, library: dict[str, pd.DataFrame], source: str) -> Profiles | None:
    columns: dict[tuple[str, str], np.ndarray] = {}
    terms = []
    for (element, variable), (tables, ending) in SIMBENCH_SHAPES.items():
        home = {name: table for table in tables for name in library.get(table, ())}
        for index, name in net[element].get("profile", pd.Series()).dropna().items():
            if (name := f"{name}{ending}") not in home:
                raise InputError([Fault(source, f"{element} {index}", f"its profile {name} is not in the network")])
            if (key := (home[name], name)) not in columns:
                columns[key] = pd.to_numeric(library[home[name]][name], errors="coerce").to_numpy(float)
            shape = list(columns).index(key)
            terms.append(Term(element, index, variable, shape, float(net[element][variable][index]), f"profile {name}"))
    if not terms:
        return None
    first, *others = (library[table]["time"] for table in dict.fromkeys(table for table, _ in columns))
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(f"{source}: its stored profiles do not all have the same times")
    times = _evenly_spaced(_simbench_times(first), source)
    return checked_profiles(net, pd.DataFrame(np.column_stack(list(columns.values())), times), terms, source)


def _simbench_times(written: pd.Series) -> pd.DatetimeIndex:
    """They are on the German clock, which skips an hour in spring and repeats one in autumn."""
    if pd.api.types.is_numeric_dtype(written):
        clock = pd.to_datetime(written, unit="ms")
    else:
        clock = pd.to_datetime(written, format=SIMBENCH_FORMAT if str(written.iloc[0])[2] == "." else "ISO8601")
    clock = pd.DatetimeIndex(clock)
    if clock.tz is not None:
        return clock
    repeated = (
        clock.to_numpy() <= np.r_[clock[:1] - pd.Timedelta(hours=1), np.maximum.accumulate(clock.to_numpy())[:-1]]
    )
    zoned = clock.tz_localize(SIMBENCH_ZONE, ambiguous=~repeated, nonexistent="NaT")
    return clock if zoned.hasnans else zoned


def _evenly_spaced(times: pd.Index, source: str) -> pd.Index:
    steps = np.diff(times.asi8 if isinstance(times, pd.DatetimeIndex) else times)
    if len(steps) and (wrong := (steps != np.median(steps)) | (steps <= 0)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{source}: its stored profiles have a gap or a repeat between {times[at]} and {times[at + 1]}"
        )
    return times.as_unit("ns").rename("time") if isinstance(times, pd.DatetimeIndex) else times
