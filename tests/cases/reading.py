"""Shared by the tests of the readers."""

from functools import cache

import pandapower as pp
import pytest

from cases.feeders import load_feeder
from netsim.errors import InputError
from tests.feeders import street_feeder


@cache
def feeder33():
    return load_feeder("feeder33")


@cache
def street():
    """Buses 0 to 4, of which 2 to 4 have houses."""
    return load_feeder(street_feeder(3))


def saved(folder, content, name="table.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def refusal(read, *args, **options):
    with pytest.raises(InputError) as caught:
        read(*args, **options)
    return str(caught.value)


def solved(net):
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-7)
    return net
