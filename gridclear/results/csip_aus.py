"""Envelopes as the records that a CSIP-AUS utility server takes."""

import re

import numpy as np
import pandas as pd

from gridclear.contents.long_table import LongTable
from netsim.envelopes import Envelopes
from netsim.timeline import Timeline

WATTS_PER_MW = 1e6
WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


def csip_aus_tables(envelopes: Envelopes) -> dict[str, LongTable]:
    """The records, and the table that says which site each `site_id` is."""
    times, sites = envelopes.export_limit_mw.index, envelopes.export_limit_mw.columns.to_frame(index=False)
    site_ids = _site_ids([str(name) for name in sites.participant])
    records = {
        "site_id": np.tile(site_ids, len(times)),
        "start_time": np.array([time.isoformat(timespec="seconds") for time in times], object).repeat(len(sites)),
        "duration_seconds": round(Timeline(times).step_hours * 3600),
        "import_limit_watts": _whole_watts(envelopes.import_limit_mw),
        "export_limit_watts": _whole_watts(envelopes.export_limit_mw),
    }
    if "phase" in sites:
        records["phase"] = np.tile(sites.phase.to_numpy(), len(times))
    sites.insert(0, "site_id", site_ids)
    return {"csip_aus": LongTable.of(pd.DataFrame(records)), "csip_aus_sites": LongTable.of(sites)}


def _site_ids(participants: list[str]) -> np.ndarray:
    """The participants' own names where these are distinct whole numbers, else 1, 2, 3 in their order."""
    if len(set(participants)) == len(participants) and all(map(WHOLE_NUMBER.fullmatch, participants)):
        return np.array([int(name) for name in participants], np.int64)
    return np.arange(1, len(participants) + 1)


def _whole_watts(limit_mw: pd.DataFrame) -> np.ndarray:
    """Rounded down. The test is made in MW, so that 0.0049 MW gives 4900 W although its product falls just short."""
    megawatts = np.maximum(limit_mw.to_numpy(float).ravel(), 0)
    nearest = np.rint(megawatts * WATTS_PER_MW)
    return (nearest - (nearest / WATTS_PER_MW > megawatts)).astype(np.int64)
