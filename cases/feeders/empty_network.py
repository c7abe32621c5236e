"""The pandapower network that every reader starts from."""

import copy
from functools import cache
from typing import Any


def empty_network(sn_mva: float = 1) -> Any:
    """A copy takes a tenth of the time that pandapower needs to make one."""
    net = copy.deepcopy(_template())
    net.sn_mva = sn_mva
    return net


@cache
def _template() -> Any:
    import pandapower as pp

    return pp.create_empty_network()
