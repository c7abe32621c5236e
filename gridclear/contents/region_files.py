"""The regions among a result's JSON documents."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.contents.figure_labels import STREET_MW
from netsim.errors import InputError

if TYPE_CHECKING:
    from netsim.regions.region import Region

DOCUMENTS = {"central": "region", "sharing": "region_sharing", "self_serving": "region_self_serving"}


def power_scale(ranges_mw: np.ndarray) -> tuple[int, str]:
    """Return a factor and its prefix: a street's region reads best in kW, and a town's in MW."""
    return (1000, "k") if abs(ranges_mw).max() < STREET_MW else (1, "M")


def read_regions(documents: Mapping[str, Any]) -> dict[str, "Region"]:
    # Imported here, so that other results load no solver.
    from netsim.regions.region import Region

    regions = {}
    for scheme, name in DOCUMENTS.items():
        try:
            if name in documents:
                regions[scheme] = Region.from_document(documents[name])
                regions |= {time: Region.from_document(each) for time, each in documents[name].get("offer", {}).items()}
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{name}.json: this file of the result is damaged ({error!r})") from error
    return regions
