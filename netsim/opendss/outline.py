"""The network of a feeder that is an OpenDSS model.

Its tables only outline the model: buses by name, what joins them, ratings and the elements that may follow a profile.
They hold no impedances, so nothing can solve them in the model's place. The model itself is the table `SCRIPT`.
"""

import copy
from typing import Any

import pandas as pd

from netsim.errors import InputError

SCRIPT = "opendss_script"
# A column of ext_grid, for a voltage that the user gave. It replaces a shape, even if it equals the model's pu.
GIVEN_VOLTAGE = "given_vm_pu"
FROZEN = ("batchedit regcontrol..* enabled=no", "batchedit capcontrol..* enabled=no")
# The table that lists each class of device, by name and in the engine's order.
TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen", "storage": "storage", "vsource": "ext_grid"}


def is_opendss(net: Any) -> bool:
    return SCRIPT in net


def script_of(net: Any) -> tuple[str, ...]:
    return tuple(net[SCRIPT].command)


def frozen(net: Any) -> Any:
    """With taps and capacitors as the script leaves them. That is part of the script, and so of a result."""
    net = copy.copy(net)
    net[SCRIPT] = pd.DataFrame({"command": [*net[SCRIPT].command, *FROZEN]})
    return net


def refuse_opendss(net: Any, name: str, what: str) -> None:
    if is_opendss(net):
        raise InputError(f"{name} is an OpenDSS model, and {what} cannot use one")
