"""NEM12 files, with made-up meters and readings."""

import pandas as pd
import pytest

from cases.case import Case
from cases.series import find_column, read_series
from tests.cases.reading import refusal, saved
from tests.cases.test_series_in_cases import one_line

HEADER = "100,NEM12,202601200900,MDP,RETAILER"


def channel(suffix="E1", unit="kWh", minutes=30, nmi="6001234567"):
    return f"200,{nmi},E1B1,1,{suffix},N1,METER1,{unit},{minutes},"


def day(number, value=0.5, count=48, quality="A"):
    return f"300,202601{number},{','.join([str(value)] * count)},{quality},,,20260120090000,"


def file(folder, *records):
    return saved(folder, "\r\n".join([*records, "900", ""]))


def read(folder, *records, **options):
    return read_series(file(folder, HEADER, *records), stretches=True, with_flaws=True, **options)


def notes(series):
    return " ".join(series.attrs["notes"])


def test_a_case_takes_mean_powers_from_its_channels_in_market_time(tmp_path):
    imported = "300,20260114," + ",".join(str(100 * number) for number in range(48)) + ",A,,,20260120090000,"
    path = file(tmp_path, HEADER, channel(unit="WH"), day(13), imported, channel("B1"), day(14, 1.5))
    site = {"demand_kw": 1, "demand_profile": "E1", "renewable_kw": 1, "renewable_profile": "B1"}
    case = Case(
        mechanism="envelope-trading",
        feeder=one_line(),
        series=path,
        day="2026-01-14",
        stamps="end",
        participants=[{"name": "home", "bus": 2, **site}],
        tariff={"buy_per_mwh": 200, "sell_per_mwh": 50},
    )
    participants = case._contents.data.participants
    assert case._contents.timeline.label(0) == "2026-01-14T00:00+10:00"
    assert 1000 * participants.demand_mw[:, 0] == pytest.approx([0.2 * number for number in range(48)])
    assert 1000 * participants.renewables.available_mw[:, 0] == pytest.approx([3] * 48)


def test_several_meters_and_no_header_record(tmp_path):
    records = (channel(), day(14, 1), ",,,", channel(nmi="6007654321"), day(14, 2), channel("Q1", "kVArh"), day(14, 3))
    series = read_series(file(tmp_path, *records))
    found = {name: find_column(series, name).iloc[0] for name in ("E1 6001234567", "E1 6007654321", "Q1 6001234567")}
    assert list(found.values()) == [1, 2, 3]
    assert "Q1 6001234567 (kvarh)" in notes(series)


def test_a_file_saved_again_by_a_spreadsheet(tmp_path):
    records = (record.replace(",", "; ").replace(".", ",") for record in (HEADER, channel(), day(14)))
    assert find_column(read_series(file(tmp_path, *records)), "E1").tolist() == [0.5] * 48


def test_a_new_meter_with_another_unit_and_step_keeps_the_energy(tmp_path):
    series = read(tmp_path, channel(), day(13, 0.6), channel(unit="Wh", minutes=5), day(14, 50, 288))
    assert list(series.index) == list(pd.date_range("2026-01-13 00:00+10:00", periods=576, freq="5min"))
    assert find_column(series, "E1").tolist() == pytest.approx([0.1] * 288 + [0.05] * 288)
    assert "spread evenly" in notes(series)


def test_readings_that_were_not_measured_are_noted(tmp_path):
    events = ("400,1,40,A,,", "400,41,48,S14,32,")
    series = read(tmp_path, channel(), day(13, quality="V"), *events, day(14, quality="E52"), day(14, quality="E52"))
    assert find_column(series, "E1").tolist() == [0.5] * 96
    assert "8 readings from 2026-01-13 to 2026-01-13 are substituted" in notes(series)
    assert "from 2026-01-14 to 2026-01-14 are estimated" in notes(series)


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([day(14, 0, quality="N")], "quality flag N"),
        (
            [day(14, 0, quality="V"), "400,1,2,A,,", "400,3,3,N,,", "400,4,48,A,,"],
            "2026-01-14T01:00:00+10:00, column E1",
        ),
        ([day(14, quality="V")], "quality flag V"),
        ([day(14, count=96)], "quality flag 0"),
        ([day(14, "")], "no data"),
        ([day(14, 1), day(14, 2)], "two different readings"),
        ([channel("B1"), day(14)], "no data"),
    ],
)
def test_a_reading_that_cannot_be_used_spoils_only_its_day(tmp_path, records, message):
    series = read(tmp_path, channel(), day(13), *records)
    assert find_column(series.iloc[:48], "E1").tolist() == [0.5] * 48
    assert message in refusal(find_column, series.iloc[48:], "E1")


def test_a_record_that_is_too_short_is_noted(tmp_path):
    assert "1 had too few values" in notes(read(tmp_path, channel(), day(13), day(14, count=20)))


@pytest.mark.parametrize(
    ("records", "message"),
    [
        (["100,NEM13,202601200900,MDP,RETAILER"], "ask for interval data"),
        ([HEADER, channel()], "no complete 300 record"),
        ([HEADER, day(14)], "has no 200 record"),
        ([HEADER, channel(minutes=0), day(14)], "valid interval length"),
        ([HEADER, channel(), day(99)], "row 3: this is no valid NEM12 record"),
        ([HEADER, channel(unit=""), day(14)], "channel E1 has the unit ''"),
        ([HEADER, channel(), day(14).replace("2026", "0026", 1)], "outside the years"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, records, message):
    assert message in refusal(read_series, file(tmp_path, *records))
