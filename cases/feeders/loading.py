"""From a name, a path or a network in memory to a checked `Feeder`."""

import copy
import difflib
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cases.feeders.bundled import BUNDLED_FOLDER, bundled_feeders
from cases.feeders.csv_folder import read_csv_folder
from cases.feeders.matpower import read_matpower
from cases.feeders.network_checks import CHECKED, check_network
from cases.feeders.opendss.reading import SUFFIXES, read_opendss, reopen_opendss
from cases.feeders.opendss.stored import with_stored_profiles
from cases.feeders.pandapower_excel import read_pandapower_excel
from cases.feeders.pandapower_json import read_pandapower_json
from cases.feeders.pypsa.files import is_pypsa
from cases.feeders.pypsa.reading import read_pypsa
from cases.feeders.ratings import apply_ratings
from cases.feeders.result_network import as_its_result_had_it, refuse_result_folder
from cases.feeders.simbench_grids import name_simbench_changers, read_simbench, simbench_code
from cases.feeders.unread import unread_files
from cases.profiles.controllers import store_tap_controllers, take_controllers
from cases.profiles.der_controllers import store_der_controllers
from cases.profiles.sources import source_change
from cases.profiles.stored import take_stored_profiles
from cases.profiles.terms import SLACK_RANGE_PU
from cases.tables import TableSource
from cases.tables.workbook import is_workbook
from netsim.dropped import record_dropped
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.opendss.outline import GIVEN_VOLTAGE, is_opendss
from netsim.profiles import Profiles

ACCEPTED = (
    "a bundled name, simbench:CODE, a pandapower .json or .xlsx, a MATPOWER .m, an OpenDSS master file, a PyPSA "
    ".nc file or CSV folder, or a folder with buses.csv and branches.csv"
)


def load_feeder(
    source: str | PathLike[str] | Any,
    *,
    v_min_pu: float | None = None,
    v_max_pu: float | None = None,
    slack_vm_pu: float | None = None,
    ratings: TableSource | None = None,
    allow_root: str | PathLike[str] | None = None,
) -> Feeder:
    """Read and check a feeder. A pandapower or PyPSA network passed as `source` is copied, never changed.

    An OpenDSS model may read files under `allow_root`, besides those in its own folder tree.
    """
    name, net, notes, stored = _checked(source, allow_root)
    place = str(source) if isinstance(source, str | PathLike) else name
    if slack_vm_pu is not None:
        notes += _set_slack_voltage(net, slack_vm_pu)
    if ratings is not None:
        notes += apply_ratings(net, ratings)
    feeder = Feeder.from_net(net, name, v_min_pu, v_max_pu)
    feeder = replace(feeder, notes=(*notes, *feeder.notes), stored_profiles=stored)
    if (simbench_code(source) or is_pypsa(source)) and isinstance(stored, Profiles):
        return replace(feeder, profiles=stored)
    return with_stored_profiles(as_its_result_had_it(feeder, place), place)


def _checked(source: Any, allow_root: str | PathLike[str] | None) -> tuple[str, Any, list[str], Profiles | str | None]:
    """The name, the network, notes, and the profiles that came with it."""
    is_path = isinstance(source, str | PathLike)
    if is_path and Path(source).suffix.lower() in SUFFIXES and Path(source).is_file():
        model = read_opendss(Path(source), allow_root)
        return model.net.name, *model
    is_bundled = isinstance(source, str) and source.strip().lower() in bundled_feeders()
    if not is_bundled and is_pypsa(source):
        return read_pypsa(source)
    name, net, notes = _open(source)
    place = str(source) if is_path else name
    if is_opendss(net):
        return name, *reopen_opendss(net, place)
    notes += check_network(net, place)
    notes += name_simbench_changers(net, place)
    controllers = take_controllers(net)
    notes += store_tap_controllers(net, controllers, place)
    notes += store_der_controllers(net, controllers, place)
    return name, net, notes, take_stored_profiles(net, controllers, place)


def _open(source: Any) -> tuple[str, Any, list[str]]:
    if (code := simbench_code(source)) is not None:
        name, net = read_simbench(code)
        return name, _editable(net), []
    if isinstance(source, str | PathLike):
        return _open_path(source)
    from pandapower import pandapowerNet

    if not isinstance(source, pandapowerNet):
        raise InputError(f"a feeder is a pandapower or PyPSA network, {ACCEPTED}; got {type(source).__name__}")
    return str(source.get("name") or "feeder"), _editable(source), []


def _open_path(source: str | PathLike[str]) -> tuple[str, Any, list[str]]:
    path = Path(source)
    bundled = source.strip().lower() if isinstance(source, str) else ""
    if bundled in bundled_feeders():
        shipped, shipped_notes = _read_bundled(bundled)
        net, notes = _editable(shipped), list(shipped_notes)
        if path.exists():
            notes.append(f"the bundled {bundled} was used; write ./{source} for the folder of that name")
        return bundled, net, notes
    if not path.exists():
        close = difflib.get_close_matches(path.name.lower(), bundled_feeders(), n=1)
        hint = f"did you mean {close[0]}?" if close else f"give {ACCEPTED}"
        raise InputError(f"{source}: there is no such feeder, file or folder; {hint}")
    if path.is_dir():
        if not any(each.stem.lower() == "buses" for each in path.iterdir()):
            refuse_result_folder(path)
        net, notes = read_csv_folder(path)
        record_dropped(net, unread_files(path))
        if (path / "generators.csv").exists():
            notes.append(
                f"{path}: generators.csv is not part of the feeder; put the generators' output in the schedule"
            )
        return path.resolve().name, net, notes
    if is_workbook(path):
        return path.stem, *read_pandapower_excel(path)
    if path.suffix.lower() == ".json":
        return path.stem, read_pandapower_json(path), []
    if path.suffix.lower() == ".m":
        return path.stem, *read_matpower(path)
    raise InputError(f"{path}: this is not a known kind of feeder; give {ACCEPTED}")


def _editable(net: Any) -> Any:
    """A copy of the tables that loading checks and changes. The rest is shared until `Feeder.from_net` copies all."""
    editable = copy.copy(net)
    editable.update({name: net[name].copy() for name in CHECKED if isinstance(net.get(name), pd.DataFrame)})
    return editable


@cache
def _read_bundled(name: str) -> tuple[Any, list[str]]:
    return read_csv_folder(BUNDLED_FOLDER / name)


def _set_slack_voltage(net: Any, vm_pu: float) -> list[str]:
    low, high = SLACK_RANGE_PU
    if not low <= vm_pu <= high:
        raise InputError(f"slack_vm_pu is {vm_pu:g}, but must be between {low} and {high} pu")
    said = source_change(net, vm_pu, vm_pu)
    net.ext_grid["vm_pu"] = float(vm_pu)
    net.gen.loc[net.gen.slack.astype(bool), "vm_pu"] = float(vm_pu)
    if is_opendss(net):
        net.ext_grid[GIVEN_VOLTAGE] = float(vm_pu)
    return said
