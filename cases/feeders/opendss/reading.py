"""From a master file, or a network that holds its script, to a checked network."""

from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from cases import size_limits
from cases.feeders.opendss.network import outline
from cases.feeders.opendss.script import Script, read_script, read_stored_script
from cases.feeders.opendss.shapes import own_profiles
from cases.feeders.opendss.stored import restore_settings, stored_text
from netsim.errors import InputError
from netsim.opendss.circuit import Circuit
from netsim.opendss.context import LineError
from netsim.opendss.outline import SCRIPT
from netsim.opendss.process import CrashError, Remote
from netsim.opendss.survey import Survey
from netsim.opendss.wiring import wiring_of
from netsim.profiles import Profiles

# Some published models keep their script in .txt files.
SUFFIXES = (".dss", ".txt")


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
    return _model(name or master.stem, script, str(master), with_shapes=True)


def reopen_opendss(stored: Any, source: str) -> Model:
    """Only the script is believed, once it is checked again, and the limits and scales that a user may set."""
    script = read_stored_script(stored_text(stored, source), f"{source}, {SCRIPT}")
    model = _model(str(stored.get("name") or "feeder"), script, source, with_shapes=False)
    restore_settings(model.net, stored, source)
    return model


def _model(name: str, script: Script, source: str, with_shapes: bool) -> Model:
    try:
        circuit = Remote(Circuit, script.lines)
        survey: Survey = circuit.call("survey")
        _require_usable(survey, source)
        wiring = wiring_of(survey)
        size_limits.require_at_most(len(wiring.base_volts), size_limits.MOST_BUSES, "buses", source)
        net = outline(name, script, survey, wiring)
        profiles = own_profiles(circuit, survey, net, script.shape_kind, source) if with_shapes else None
    except LineError as error:
        raise script.fault(error.args[0], f"OpenDSS refuses this: {error.args[1]}") from None
    except CrashError as error:
        raise InputError(f"{source}: {error} while it built this model") from None
    return Model(net, [*script.notes, *wiring.notes], profiles)


def _require_usable(survey: Survey, source: str) -> None:
    if not (sources := survey.of_kind("vsource")) or not all(each.end.kv > 0 for each in sources):
        raise InputError(f"{source}: the circuit needs a source that is enabled and has a basekv above zero")
    names = [each.name for each in survey.branches] + [each.name for each in survey.devices]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{source}: there are two elements named {twice}; give each a name of its own")
    if not survey.idle_volts.any():
        raise InputError(f"{source}: the circuit has no solution even without load; look for a zero impedance")
