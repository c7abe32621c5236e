import csv
import datetime

import numpy as np
import pandas as pd
import pytest
from envoy_schema.admin.schema.site_control import SiteControlRequest

from gridclear.results.csip_aus import csip_aus_tables
from gridclear.results.csv_files import write_csv
from netsim.envelopes import Envelopes
from netsim.schedule import site_index

FIELDS = ["site_id", "start_time", "duration_seconds", "import_limit_watts", "export_limit_watts"]
SITE_FIELD = "site_id" if "site_id" in SiteControlRequest.model_fields else "site_group_id"


def tables(limit_mw, names, zone=None):
    times = pd.date_range("2026-04-05 02:30", periods=len(limit_mw), freq="30min")
    times = times if zone is None else pd.date_range("2026-04-04 15:30Z", periods=len(times), freq="30min")
    exports = pd.DataFrame(limit_mw, times.tz_convert(zone) if zone else times, site_index(names, range(len(names))))
    return csip_aus_tables(Envelopes(2 * exports, exports)), exports.index


@pytest.mark.parametrize("zone", [None, "Australia/Sydney"])
def test_records_are_valid_requests(tmp_path, zone):
    made, times = tables([[0.0049], [0.0129999]], ["4101"], zone)
    write_csv(made["csip_aus"], tmp_path / "records.csv")
    records = list(csv.DictReader((tmp_path / "records.csv").read_text().splitlines()))
    assert list(records[0]) == FIELDS
    requests = [
        SiteControlRequest.model_validate(
            {SITE_FIELD: record.pop("site_id"), "calculation_log_id": None, **record}, extra="forbid"
        )
        for record in records
    ]
    assert [getattr(request, SITE_FIELD) for request in requests] == [4101, 4101]
    assert [(each.import_limit_watts, each.export_limit_watts) for each in requests] == [(9800, 4900), (25999, 12999)]
    assert requests[0].start_time.isoformat() == times[0].isoformat()
    # In Sydney the clocks go back between these two.
    assert requests[1].start_time - requests[0].start_time == datetime.timedelta(seconds=requests[0].duration_seconds)


def test_watts_are_rounded_down():
    whole = np.arange(20_000) / 1e6
    limit_mw = np.c_[whole, np.nextafter(whole, 0), np.random.default_rng(0).uniform(0, 5, len(whole))]
    watts = tables(limit_mw.reshape(2, -1), ["a"] * 30_000)[0]["csip_aus"].whole().export_limit_watts.to_numpy()
    assert (watts / 1e6 <= limit_mw.ravel()).all()
    assert ((watts + 1) / 1e6 > limit_mw.ravel()).all()


@pytest.mark.parametrize(
    ("names", "site_ids"), [(["7", "3"], [7, 3]), (["7", "farm"], [1, 2]), (["7", "007"], [1, 2]), (["7", "7"], [1, 2])]
)
def test_site_ids_are_the_names_only_where_all_are_distinct_numbers(names, site_ids):
    sites = tables([[1.0, 1.0]], names)[0]["csip_aus_sites"].whole()
    assert (sites.site_id.tolist(), sites.participant.tolist()) == (site_ids, names)
