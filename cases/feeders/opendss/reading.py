"""From a master file, or a network that holds its script, to a checked network."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cases import size_limits
from cases.feeders.opendss.network import outline
from cases.feeders.opendss.script import Script, read_script, read_stored_script
from cases.feeders.opendss.stored import restore_settings, stored_text
from netsim.dropped import record_dropped
from netsim.errors import InputError
from netsim.opendss.clock import Timing
from netsim.opendss.context import LineError
from netsim.opendss.outline import SCRIPT
from netsim.opendss.own_elements import snapshot_report
from netsim.opendss.own_power import Report
from netsim.opendss.process import CrashError
from netsim.opendss.survey import Survey
from netsim.opendss.surveying import survey_of
from netsim.opendss.wiring import wiring_of
from netsim.profiles import CAVEATS, LEFT_OUT, Profiles
from netsim.wording import some

# Some published models keep their script in .txt files.
SUFFIXES = (".dss", ".txt")
# A plant that gives less than this share of its stated power gets a note.
LEAST_DELIVERED = 0.9


class Model(NamedTuple):
    net: Any
    notes: list[str]
    profiles: Profiles | str | None


def read_opendss(master: Path, allow_root: str | PathLike[str] | None) -> Model:
    root = None if allow_root is None else Path(allow_root).expanduser()
    if root is not None and not root.is_dir():
        raise InputError(f"{allow_root}: the root to allow must be a folder, and there is none of this name")
    script = read_script(master, root)
    # Most are called Master.dss, which tells nothing.
    name = master.resolve().parent.name if master.stem.lower() == "master" else master.stem
    return _model(name or master.stem, script, str(master))


def reopen_opendss(stored: Any, source: str) -> Model:
    """Only the script is believed, once it is checked again, and the limits and scales that a user may set."""
    script = read_stored_script(stored_text(stored, source), f"{source}, {SCRIPT}")
    model = _model(str(stored.get("name") or "feeder"), script, source)
    restore_settings(model.net, stored, source)
    # The result that stored it has said what became of its shapes.
    return model._replace(profiles=None)


def _model(name: str, script: Script, source: str) -> Model:
    lines = tuple(script.lines)
    try:
        survey = survey_of(lines, None)
        _require_usable(survey)
        wiring = wiring_of(survey)
        snapshot = snapshot_report(lines)
    except LineError as error:
        raise script.fault(error.args[0], f"OpenDSS refuses this: {error.args[1]}") from None
    except CrashError as error:
        raise InputError(f"{source}: {error} while it built this model") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    size_limits.require_at_most(len(wiring.base_volts), size_limits.MOST_BUSES, "buses", source)
    notes = [*script.notes, *wiring.notes, *_falling_short(survey, snapshot)]
    net = outline(name, script, survey, wiring, snapshot)
    record_dropped(net, script.not_judged)
    return Model(net, notes, _own_profiles(survey.timing, source))


def _own_profiles(timing: Timing | str | None, source: str) -> Profiles | str | None:
    """Indexed by the time since midnight of 1 January. If they are unusable, the reason."""
    if not isinstance(timing, Timing):
        return timing and f"{source}: {timing}"
    clock = timing.clock
    try:
        count = clock.run_seconds // clock.step_seconds
        size_limits.require_at_most(count, size_limits.MOST_INTERVALS, "steps of its shapes", source)
    except InputError as error:
        return str(error)
    starts = clock.step_seconds * np.arange(count)
    profiles = clock.profiles(pd.to_timedelta(starts, unit="s"), starts)
    profiles.shapes.attrs = {CAVEATS: timing.notes, LEFT_OUT: timing.not_judged}
    return profiles


def _falling_short(survey: Survey, snapshot: Report) -> Iterator[str]:
    given_kw = -snapshot.drawn[0].real
    short = [
        (device, kw)
        for device, kw in zip(survey.devices, given_kw, strict=True)
        if device.stated_kw > 0 and kw < LEAST_DELIVERED * device.stated_kw
    ]
    if short:
        first, kw = short[0]
        yield (
            f"In a snapshot, OpenDSS gives {some([device.name for device, _ in short])} less than the stated power: "
            f"{first.name} delivers {kw + 0.0:.4g} of {first.stated_kw:.4g} kW. An inverter's size or efficiency, a "
            "multiplier or a dispatch rule may be the cause."
        )


def _require_usable(survey: Survey) -> None:
    if not (sources := survey.of_kind("vsource")) or not all(each.end.kv > 0 for each in sources):
        raise InputError("the circuit needs a source that is enabled and has a basekv above zero")
    names = [each.name for each in survey.branches] + [each.name for each in survey.devices]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"there are two elements named {twice}; give each a name of its own")
    if not survey.idle_volts.any():
        raise InputError("the circuit has no solution even without load; look for a zero impedance")
