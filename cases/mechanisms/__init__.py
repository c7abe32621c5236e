"""The registry of mechanisms. To add one, write a module with a `MECHANISM` and list it here."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cases.inputs import Inputs
    from cases.settings import CaseKeys
    from markets.market import Market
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


@dataclass(frozen=True)
class Mechanism:
    """`read` runs when a case is made. It reports faults to the `Inputs` and returns plain data that can be pickled.

    `build` gets that data only if there was no fault.
    """

    keys: "type[CaseKeys]"
    read: "Callable[[Any, Inputs, Feeder], Any]"
    build: "Callable[[Any, Any, Feeder, Timeline], Market]"
    controls_devices: bool = True
    """Whether it runs batteries and curtails plants."""


def find_mechanism(name: str) -> Mechanism:
    mechanism: Mechanism = import_module(MECHANISMS[name]).MECHANISM
    return mechanism
