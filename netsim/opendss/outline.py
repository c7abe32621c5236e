"""The network of a feeder that is an OpenDSS model.

Its tables only outline the model: buses by name, what joins them, ratings and the elements that may follow a profile.
They hold no impedances, so nothing can solve them in the model's place. The model itself is the table `SCRIPT`.
"""

from typing import Any

from netsim.errors import InputError

SCRIPT = "opendss_script"
# The table that lists each class of device, by name and in the engine's order.
TABLES = {"load": "load", "generator": "sgen", "pvsystem": "sgen", "storage": "storage", "vsource": "ext_grid"}


def is_opendss(net: Any) -> bool:
    return SCRIPT in net


def script_of(net: Any) -> list[str]:
    return list(net[SCRIPT].command)


def refuse_opendss(net: Any, name: str, what: str) -> None:
    if is_opendss(net):
        raise InputError(
            f"{name} is an OpenDSS model, and {what} cannot use one; `gridclear check` judges it phase by phase, "
            "by itself or with a schedule"
        )
