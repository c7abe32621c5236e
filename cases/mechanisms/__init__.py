"""The registry of mechanisms: modules with a `MECHANISM`, and functions on the public interface."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from cases.keys import as_choice, spell_key

if TYPE_CHECKING:
    from cases.inputs import Inputs
    from cases.settings import CaseKeys
    from cases.tables import Column
    from markets.market import Market
    from markets.own.rule import OwnFunction
    from netsim.feeder import Feeder
    from netsim.timeline import Timeline

MECHANISMS = {
    "envelope-trading": "cases.mechanisms.envelope_trading",
    "energy-sharing": "cases.mechanisms.energy_sharing",
    "dispatch": "cases.mechanisms.dispatch",
    "vpp-bargaining": "cases.mechanisms.vpp_bargaining",
    "microgrid-bargaining": "cases.mechanisms.microgrid_bargaining",
    "flexibility-trading": "cases.mechanisms.flexibility_trading",
}
ENTRY_POINTS = "gridclear.mechanisms"
BUNDLED_RULES = (EntryPoint("double-auction", "gridclear.double_auction:double_auction", ENTRY_POINTS),)
# Opens a note on what a change of mechanism has dropped, which the verdicts then do not cover.
LEFT_OUT = "Left out: "


@dataclass(frozen=True)
class Mechanism:
    """`read` runs when a case is made. It reports faults to the `Inputs` and returns plain data that can be pickled.

    `build` gets that data only if there was no fault. `columns` lists those of the participants' table.
    """

    keys: "type[CaseKeys]"
    read: "Callable[[Any, Inputs, Feeder], Any]"
    build: "Callable[[Any, Any, Feeder, Timeline], Market]"
    columns: "Callable[[], tuple[Column, ...]]"
    controls_devices: bool = True
    """Whether it runs batteries and curtails plants."""


def find_mechanism(chosen: "str | OwnFunction") -> Mechanism:
    """Look up what `as_mechanism` has returned."""
    module = MECHANISMS[chosen] if isinstance(chosen, str) else "cases.mechanisms.own"
    mechanism: Mechanism = import_module(module).MECHANISM
    return mechanism


def mechanism_names() -> list[str]:
    return list(dict.fromkeys([*MECHANISMS, *_registered()]))


def as_mechanism(given: Any, name: str | None = None) -> "str | OwnFunction":
    """Accept a name or a function, or raise `ValueError`. Text is only ever looked up, and never imported."""
    from markets.own.rule import OwnFunction

    if isinstance(given, OwnFunction):
        return given
    if callable(given):
        own = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return OwnFunction(name or "_".join(re.findall(r"[\w-]+", own)) or "own", given)
    if isinstance(given, str) and _spelt(given) in MECHANISMS:
        return _spelt(given)
    chosen = as_choice(given, mechanism_names())
    entries = _registered()[chosen]
    if len(targets := sorted({entry.value for entry in entries})) > 1:
        raise ValueError(f"{chosen} is registered both as {targets[0]} and as {targets[1]}; uninstall one")
    try:
        function = entries[0].load()
    except Exception as error:
        raise ValueError(f"{chosen} cannot be loaded from {targets[0]} ({type(error).__name__}: {error})") from error
    return OwnFunction(chosen, function)


def _registered() -> dict[str, list[EntryPoint]]:
    """No installed package can take the place of a bundled mechanism."""
    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=ENTRY_POINTS):
        found.setdefault(_spelt(entry.name), []).append(entry)
    return found | {entry.name: [entry] for entry in BUNDLED_RULES}


def _spelt(name: str) -> str:
    return spell_key(name).replace("_", "-")


def left_out(notes: Iterable[str]) -> tuple[str, ...]:
    """Return what a change of mechanism has dropped, as phrases that complete "Not judged:"."""
    return tuple(note.removeprefix(LEFT_OUT).removesuffix(".") for note in notes if note.startswith(LEFT_OUT))
