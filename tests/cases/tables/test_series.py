import numpy as np
import pandas as pd
import pytest

from cases import size_limits
from cases.profiles.bundled import SEASONAL_WEEKS, load_profiles
from cases.series import find_column, read_series
from tests.cases.reading import refusal, saved


def stamps(texts, header="time"):
    return list(read_series({header: list(texts), "pv": [0.5] * len(texts)}).index)


@pytest.mark.parametrize(
    "text",
    [
        "2026-07-14T13:00", "2026/7/14 13:00:00", "14/07/2026 13:00", "7/14/26 1:00 PM", "14.07.2026 13.00",
        "14-Jul-26 13:00", "July 14th, 2026 1 pm", "14. Juli 2026 13:00 Uhr", "Tue Jul 14 13:00:00 2026",
        "13:00 14/07/2026", "2026-07-14_13-00", "202607141300", "46217.541666667", "2026年7月14日 13:00",
        "14.07.2026 13:00 - 14.07.2026 14:00 (CET)", "14/07/2026 13h",
    ],
)  # fmt: skip
def test_spellings_of_a_stamp(text):
    assert stamps([text]) == [pd.Timestamp("2026-07-14 13:00")]


@pytest.mark.parametrize(
    ("header", "text"),
    [
        ("time", "2026-07-14T11:00Z"),
        ("time", "2026-07-14 13:00:00 +0200"),
        ("time", "2026-07-14 07:00-04:00"),
        ("time", "14.07.2026 13:00 CEST"),
        ("time", "1784026800"),
        ("time", "1784026800000000000"),
        ("time_utc", "2026-07-14 11:00"),
        ("Time (UTC+1)", "2026-07-14 12:00"),
    ],
)
def test_spellings_of_a_zone(header, text):
    assert stamps([text], header) == [pd.Timestamp("2026-07-14 11:00Z")]


@pytest.mark.parametrize(
    "text",
    [
        "date,time,pv\n2026-07-14,00:00,1\n2026-07-14,01:00,2\n",
        "Datum;von;bis;pv\n14.07.2026;00:00;01:00;1\n14.07.2026;01:00;02:00;2\n",
        "date,hour,pv\n2026-07-14,0,1\n2026-07-14,1,2\n",
        "date,time,pv\n2026-07-14,00:00-01:00,1\n2026-07-14,01:00-02:00,2\n",
        "end,begin,pv\n2026-07-14 01:00,2026-07-14 00:00,1\n2026-07-14 02:00,2026-07-14 01:00,2\n",
        "Date,2026-07-01\n\n,pv\n2026-07-14 01:00,2\n2026-07-14 00:00,1\n",
        "A sunny day\nZeitpunkt;pv;wind\n2026-07-14 00:00;1,0;0,5\n2026-07-14 01:00;2,0;0,5\n",
    ],
)
def test_layouts_of_the_time_column(tmp_path, text):
    assert read_series(saved(tmp_path, text)).pv.to_dict() == {
        pd.Timestamp("2026-07-14 00:00"): 1,
        pd.Timestamp("2026-07-14 01:00"): 2,
    }


def test_hours_counted_from_one_start_at_midnight():
    series = read_series({"date": ["2026-07-14"] * 24, "hour": range(1, 25), "pv": range(24)})
    assert list(series.index) == list(pd.date_range("2026-07-14", periods=24, freq="h"))


def test_a_run_past_midnight_settles_day_and_month():
    assert stamps(["03/04/2026 23:00", "04/04/2026 00:00"])[0] == pd.Timestamp("2026-04-03 23:00")
    assert stamps(["03/04/2026 23:00", "03/05/2026 00:00"])[0] == pd.Timestamp("2026-03-04 23:00")


def test_stamps_that_drift_in_a_spreadsheet_are_put_back_on_the_minute():
    times = pd.date_range("2026-07-14", periods=300, freq="h")
    assert stamps(times - pd.to_timedelta(5 * np.arange(300), "ms")) == list(times)


@pytest.mark.parametrize("offsets", [True, False])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2026-03-29"), ("Europe/Berlin", "2026-10-25"), ("America/New_York", "2026-11-01")],
)
def test_clock_change_days_keep_every_interval_in_order(zone, day, offsets):
    times = pd.date_range(day, periods=24, freq="15min", tz=zone)
    texts = [time.isoformat(timespec="minutes")[: None if offsets else 16] for time in times]
    series = read_series({"time": texts, "pv": range(24)})
    assert list(series.index) == list(times)
    assert list(series.pv) == list(range(24))
    assert any("clock change" in note for note in series.attrs["notes"]) != offsets


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["03/04/2026 00:00", "03/04/2026 01:00"], "could have the day or the month first"),
        (["13/04/2026 00:00", "13/04/2026 01:00", "04/13/2026 02:00"], "in another order"),
        (["2026-07-14 00:00Z", "2026-07-14 01:00"], "has no time zone, though other rows have one"),
        (["2026-07-14 00:00 IST"], "has several meanings"),
        (["00:00", "01:00"], "has no date"),
        (["0", "1"], "is not a date and time"),
        (["2026-02-30 00:00"], "is not a date and time"),
        ([f"2026-07-14 0{hour}:00" for hour in (0, 1, 3, 4)], "row 3, column time: a gap: 1 missing"),
        (
            [f"2026-07-14 0{hour}:00" for hour in (1, 2, 2, 3)],
            "row 3, column time: 2026-07-14T02:00 is already in row 2",
        ),
        ([f"2026-07-14 {clock}" for clock in ("00:00", "01:00", "02:00", "02:20")], "uneven step"),
        ([f"2026-10-25 0{hour}:00" for hour in (3, 2, 0, 2, 1)], "no order to tell the two hours apart"),
    ],
)
def test_unusable_stamps_are_named(texts, message):
    assert message in refusal(stamps, texts)


def test_too_many_intervals(monkeypatch):
    monkeypatch.setattr(size_limits, "MOST_INTERVALS", 2)
    assert "3 intervals is over the limit" in refusal(stamps, pd.date_range("2026-07-14", periods=3, freq="h"))


def test_a_faulty_column_fails_only_when_it_is_asked_for(tmp_path):
    text = "time,PV Roof,buy,a b,A_B\n2026-07-14 00:00,0.5,,1,1\n2026-07-14 01:00,0.7,80,1,1\n"
    series = read_series(saved(tmp_path, text))
    assert list(find_column(series, "pv_roof")) == [0.5, 0.7]
    assert find_column(series, "wind") is None
    assert "row 2, column buy: the cell is empty" in refusal(find_column, series, "buy")
    assert "spell it exactly" in refusal(find_column, series, "a_b")


def test_bundled_profiles_match_their_index_of_columns():
    profiles = load_profiles()
    described = pd.read_csv(SEASONAL_WEEKS.with_name("seasonal_weeks_columns.csv"), index_col="column")
    assert list(profiles.season.value_counts()) == [7 * 96] * 4
    np.testing.assert_allclose(profiles[described.index].mean(), described.weeks_mean, atol=1e-4)
    np.testing.assert_allclose(profiles[described.index].max(), described.weeks_max, atol=1e-4)
