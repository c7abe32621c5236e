"""Envelopes as the records that a CSIP-AUS utility server takes."""

import re

import numpy as np
import pandas as pd

from gridclear.contents.long_table import LongTable
from netsim.envelopes import Envelopes
from netsim.feeder import Feeder
from netsim.inverters import site_inverters

LENGTH_SETTING = "envelope_seconds"
WATTS_PER_MW = 1e6
CANNOT_CARRY = (
    "CSIP-AUS cannot carry a commitment, so its records have 0 for each negative limit, and are not safe by themselves."
)
WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


def length_setting(times: pd.DatetimeIndex, length: pd.Timedelta | None) -> dict[str, int]:
    """For a result's settings: how long a single interval's envelopes were judged for, unless that is an hour."""
    if len(times) > 1 or length is None or length == pd.Timedelta(hours=1):
        return {}
    return {LENGTH_SETTING: int(length.total_seconds())}


def csip_aus_tables(envelopes: Envelopes, single_seconds: int | None = None) -> dict[str, LongTable]:
    """The records, and the table that says which site each `site_id` is. `single_seconds` is that setting."""
    times, sites = envelopes.export_limit_mw.index, envelopes.export_limit_mw.columns.to_frame(index=False)
    site_ids = _site_ids([str(name) for name in sites.participant])
    records = {
        "site_id": np.tile(site_ids, len(times)),
        "start_time": np.array([time.isoformat(timespec="seconds") for time in times], object).repeat(len(sites)),
        "duration_seconds": single_seconds or _step_seconds(times),
        "import_limit_watts": _whole_watts(envelopes.import_limit_mw),
        "export_limit_watts": _whole_watts(envelopes.export_limit_mw),
    }
    if envelopes.committed.any(axis=None):
        records["must_draw_watts"] = _committed_watts(envelopes.export_limit_mw, envelopes.import_limit_mw)
        records["must_export_watts"] = _committed_watts(envelopes.import_limit_mw, envelopes.export_limit_mw)
    if (q_mvar := _reactive(envelopes)) is not None:
        records["q_mvar"] = q_mvar.ravel()
    if "phase" in sites:
        records["phase"] = np.tile(sites.phase.to_numpy(), len(times))
    sites.insert(0, "site_id", site_ids)
    return {"csip_aus": LongTable.of(pd.DataFrame(records)), "csip_aus_sites": LongTable.of(sites)}


def needs_of_commitments(envelopes: Envelopes) -> list[str]:
    committed = envelopes.committed
    if not committed.any(axis=None):
        return []
    return [
        f"{committed.any().sum():,} of {committed.shape[1]:,} sites are bound by other means to the commitments in the "
        "columns must_draw_watts and must_export_watts, which a server does not send"
    ]


def needs_of_power(envelopes: Envelopes, feeder: Feeder) -> list[str]:
    """Say what the sites must do that the envelopes count on, but that no limit on active power tells them."""
    needs = []
    if (q_mvar := _reactive(envelopes)) is not None:
        needs.append(
            f"the reactive power of each site's demand is that in the column q_mvar, up to "
            f"{1000 * abs(q_mvar).max():.3g} kvar, which a server does not send"
        )
    inverters = site_inverters(feeder.inverters, envelopes.export_limit_mw.columns)
    if count := sum(not each.is_plain for each in inverters if each):
        needs.append(
            f"the inverters of {count:,} of {len(inverters):,} sites keep the power factor and curves that the table "
            "inverter of network.json gives them, which no record sets"
        )
    return needs


def needs_of_issue(envelopes: Envelopes, in_phases: bool) -> list[str]:
    """Say what else must be true of the sites and the server."""
    times = envelopes.export_limit_mw.index
    phases = "each site is on the phases that it was judged on" if in_phases else "each site is on all three phases"
    needs = [f"{phases}, and shares its power evenly among them"]
    if times.tz is None:
        needs.append("the server reads start_time on the feeder's own clock, since it has no time zone")
    if envelopes.committed.any(axis=None):
        return [*needs, "every site has a record in force while another's counts on its commitment"]
    return [*needs, "a site with no record in force neither imports nor exports"]


def _reactive(envelopes: Envelopes) -> np.ndarray | None:
    return None if envelopes.q_mvar is None or not envelopes.q_mvar.any(axis=None) else envelopes.q_mvar.to_numpy(float)


def _step_seconds(times: pd.DatetimeIndex) -> int:
    """The shortest, so that no record runs on into days that were left out."""
    return int((times[1:] - times[:-1]).min().total_seconds()) if len(times) > 1 else 3600


def _site_ids(participants: list[str]) -> np.ndarray:
    """The participants' own names where these are distinct whole numbers, else 1, 2, 3 in their order."""
    if len(set(participants)) == len(participants) and all(map(WHOLE_NUMBER.fullmatch, participants)):
        return np.array([int(name) for name in participants], np.int64)
    return np.arange(1, len(participants) + 1)


def _committed_watts(limit_mw: pd.DataFrame, opposite_mw: pd.DataFrame) -> np.ndarray:
    """Rounded up, but not past the record's own limit."""
    watts = np.ceil(np.round(-WATTS_PER_MW * limit_mw.to_numpy(float).ravel(), 3))
    return np.asarray(np.clip(watts, 0, _whole_watts(opposite_mw)), np.int64)


def _whole_watts(limit_mw: pd.DataFrame) -> np.ndarray:
    """Rounded down. The test is made in MW, so that 0.0049 MW gives 4900 W although its product falls just short."""
    megawatts = np.maximum(limit_mw.to_numpy(float).ravel(), 0)
    nearest = np.rint(megawatts * WATTS_PER_MW)
    return (nearest - (nearest / WATTS_PER_MW > megawatts)).astype(np.int64)
