"""Series laid out as meters, markets and weather services write them. All values are made up."""

import numpy as np
import pandas as pd
import pytest

from cases.series import find_column, local_clock, read_series, restamp
from tests.cases.reading import refusal, saved

DAY = pd.date_range("2026-06-15", periods=24, freq="h")
HOUR, QUARTER = pd.Timedelta(hours=1), pd.Timedelta(minutes=15)


def read(tmp_path, text, **options):
    return read_series(saved(tmp_path, text), **options)


def table(header, row, times=DAY):
    """`row` spells an interval's start `s` and end `e`, its number `n` from 1, and its value `v`."""
    step = times[1] - times[0]
    return "\n".join([header, *(row.format(s=s, e=s + step, n=v + 1, v=v) for v, s in enumerate(times)), ""])


def notes(series):
    return " ".join(series.attrs["notes"])


def assert_rows(series, times, column="v"):
    assert list(series.index) == list(times)
    assert list(find_column(series, column)) == list(range(len(times)))


ENDS = {
    "a day to 24:00": ("Date,Time,v", "{s:%Y-%m-%d},{n:02}:00,{v}"),
    "a day to 24:00 in one column": ("time,v", "{s:%Y-%m-%d}T{n:02}:00,{v}"),
    "a day to 2400": ("date,time,v", "{s:%Y%m%d},{n}00,{v}"),
    "00:00 under the date that it closes": ("Datum;Uhrzeit;v", "{s:%d.%m.%Y};{e:%H:%M};{v}"),
    "period_end": ("period_end,v", "{e},{v}"),
    "Interval End": ("Interval End,v", "{e},{v}"),
    "in brackets": ("Time (end of interval),v", "{e},{v}"),
    "run together": ("INTERVALENDTIME,v", "{e},{v}"),
    "end date and time": ("End date,Time,v", "{e:%Y-%m-%d},{e:%H:%M},{v}"),
    "an end with its parts": ("period_end,date,hour,v", "{e},{e:%Y-%m-%d},{e.hour},{v}"),
    "ESB": ("MPRN,v,Read Type,Read Date and End Time", "1001,{v},Active Import,{e:%d-%m-%Y %H:%M}"),
    "AEMO": ("REGION,SETTLEMENTDATE,v,RRP,PERIODTYPE", "SA1,{e:%Y/%m/%d %H:%M:%S},{v},80.5,TRADE"),
    "ERCOT": ("DeliveryDate,HourEnding,SettlementPoint,v,DSTFlag", "{s:%m/%d/%Y},{n:02}:00,HB_WEST, {v},N"),
    "TMY3": (
        '700001,"SOME FIELD",CA,-8.0,34.300,-116.167,626\nDate (MM/DD/YYYY),Time (HH:MM),v,GHI (W/m^2)',
        "{s:%m/%d/%Y},{n:02}:00,{v},0",
    ),
    "minutes to 60": ("Year,Month,Day,Hour,Minute,v", "2026,6,15,{n},60,{v}"),
}


@pytest.mark.parametrize("form", ENDS)
def test_stamps_that_end_their_interval_are_moved_back(tmp_path, form):
    series = read(tmp_path, table(*ENDS[form]))
    assert_rows(series, DAY)
    assert "moved back by 60 minutes" in notes(series)
    assert_rows(read(tmp_path, table(*ENDS[form]), stamps="end"), DAY)
    assert_rows(read(tmp_path, table(*ENDS[form]), stamps="start"), DAY + HOUR)
    assert_rows(restamp(series, "start", "series"), DAY + HOUR)


STARTS = {
    "start and end": ("Consumption to,v,Start", "{e},{v},{s}"),
    "split start and end": (
        "End Date,End Time,Start Date,Start Time,v",
        "{e:%d/%m/%Y},{e:%H:%M},{s:%d/%m/%Y},{s:%H:%M},{v}",
    ),
    "Green Button": (
        "Name,A. Customer\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,v,UNITS,NOTES",
        "Electric usage,{s:%Y-%m-%d},{s:%H:%M},{s:%H}:59,{v},kWh,",
    ),
    "a stamp and its parts": ("timestamp,year,month,day,hour,v", "{s},2026,6,15,{s.hour},{v}"),
    "a saved index and parts of another zone": (",day,hour,v", "{s},15,{e.hour},{v}"),
    "an unusual name and parts": ("date,time,Zeitpunkt,v", "{e:%Y-%m-%d},{e:%H:%M},{s},{v}"),
    "the time of the export": ("exported,date,time,v", "2026-07-01 09:30,{s:%Y-%m-%d},{s:%H:%M},{v}"),
    "the date under the name time": ("time,hour,v", "{s:%Y-%m-%d},{s.hour},{v}"),
    "unusual names": ("Reading Date,Reading Time,v", "{s:%d %b %Y},{s:%I:%M %p},{v}"),
    "a weekday called day": ("Day,Read on,Hour,v", "Monday,{s:%Y-%m-%d},{s.hour}.0,{v}"),
    "a serial date": ("date,time,v", "46188,{s:%H:%M},{v}"),
    "ranges of hours": ("Date;Hours;v", "{s:%d-%m-%Y};{s:%H} - {e:%H};{v}"),
    "ranges to 24:00": ("date,time,v", "{s:%Y-%m-%d},{s:%H}:00 - {n:02}:00,{v}"),
    "a minimum": ("date,hour,min,v", "{s:%Y-%m-%d},{s.hour},{v},{v}"),
    "NSRDB": (
        "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation\nNSRDB,1,-,33.2,-97.1,-6,207\n"
        "Year,Month,Day,Hour,Minute,v,",
        "2026,6,15,{s.hour},0,{v},",
    ),
    "a stated format": ("Date (YY-MM-DD),Time,v", "{s:%y-%m-%d},{s:%H:%M},{v}"),
}


@pytest.mark.parametrize("form", STARTS)
def test_layouts_that_give_the_start(tmp_path, form):
    series = read(tmp_path, table(*STARTS[form]))
    assert_rows(series, DAY)
    assert notes(series) == ""


@pytest.mark.parametrize(
    ("header", "row", "step"),
    [
        ("date,hour,v", "{s:%Y-%m-%d},{n},{v}", "h"),
        ("Delivery Date,Hour Ending,v", "{s:%m/%d/%Y},{n},{v}", "h"),
        ("Settlement Date,Settlement Period,v", "{s:%d/%m/%Y},{n},{v}", "30min"),
    ],
)
def test_counted_intervals_are_never_shifted_twice(tmp_path, header, row, step):
    times = pd.date_range(DAY[0], DAY[0] + 24 * HOUR, freq=step, inclusive="left")
    for stamps in (None, "end"):
        series = read(tmp_path, table(header, row, times), stamps=stamps)
        assert_rows(series, times)
        assert notes(series)


def test_likely_ends_are_warned_of_until_settled(tmp_path):
    text = table("time,v", "{e},{v}")
    series = read(tmp_path, text)
    assert_rows(series, DAY + HOUR)
    assert "may end its interval" in notes(series)
    assert notes(read(tmp_path, text, stamps="start")) == notes(restamp(series, "start", "series")) == ""
    assert_rows(restamp(series, "end", "series"), DAY)
    assert notes(restamp(restamp(series, "end", "series"), None, "series")) == notes(series)
    assert notes(read(tmp_path, table("start,v", "{e},{v}"))) == ""


def test_a_table_from_midnight_to_24_is_not_shifted(tmp_path):
    series = read(tmp_path, table("time,v", "{s},{v}") + "2026-06-15 24:00,24\n")
    assert series.index[0] == DAY[0]
    assert "may end its interval" in notes(series)


@pytest.mark.parametrize("day", ["2026-03-08", "2026-11-01"])
@pytest.mark.parametrize("flagged_first", [False, True])
def test_ercot_quarter_hours_through_a_clock_change(tmp_path, day, flagged_first):
    times = pd.date_range(day, periods=120, freq="15min", tz="America/Chicago")
    rows = [
        f"{time:%m/%d/%Y},{time.hour + 1},{time.minute // 15 + 1},{value},{'NY'[time.fold]}"
        for value, time in enumerate(times)
    ]
    rows.sort(key=lambda row: flagged_first and row.endswith("N"))
    assert_rows(read(tmp_path, "\n".join(["DeliveryDate,DeliveryHour,DeliveryInterval,v,DSTFlag", *rows])), times)


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("clock", ["old", "new", "offsets"])
def test_ends_through_a_clock_change(day, clock):
    times = pd.date_range(day, periods=24, freq="15min", tz="Europe/Berlin")
    ends = {"old": times.tz_localize(None) + QUARTER, "new": (times + QUARTER).tz_localize(None)}
    series = read_series({"end": ends.get(clock, times + QUARTER), "v": range(24)})
    assert_rows(series, times)
    assert local_clock(series)[0] == pd.Timestamp(day)


@pytest.mark.parametrize("zone", ["CET/CEST", "CET", "Europe/Berlin", "local"])
@pytest.mark.parametrize("gap", ["", "-", "N/A"])
def test_the_empty_row_of_the_spring_hour_is_left_out(tmp_path, zone, gap):
    wall = pd.date_range("2026-03-29", periods=6, freq="h")
    rows = [
        f"{time:%d.%m.%Y %H:%M} - {time + HOUR:%d.%m.%Y %H:%M},{value},EUR"
        for time, value in zip(wall, [0, 1, gap, 2, 3, 4], strict=True)
    ]
    series = read(tmp_path, "\n".join([f"MTU ({zone}),v,Currency", *rows]))
    assert_rows(series, pd.date_range("2026-03-29", periods=5, freq="h", tz="Europe/Berlin"))
    assert "row 4 was left out" in notes(series)


def test_an_empty_row_elsewhere_or_a_filled_spring_hour_is_a_fault():
    wall = pd.date_range("2026-03-29", periods=6, freq="h")
    for header, values in (("time", [0, 1, 2, 3, None, 5]), ("time_utc", [0, 1, None, 3, 4, 5])):
        assert "the cell is empty" in refusal(find_column, read_series({header: wall, "v": values}), "v")
    assert "does not exist in Europe/Berlin" in refusal(read_series, {"MTU (CET/CEST)": wall, "v": range(6)})


def test_entsoe_names_the_zone_only_beside_a_change(tmp_path):
    times = pd.date_range("2026-10-25", periods=20, freq="15min", tz="Europe/Berlin")

    def spelt(time):
        return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time:%Z})" if time.hour == 2 else "")

    rows = [f'"{spelt(time)} - {spelt(time + QUARTER)}","BZN|NL","{value}"' for value, time in enumerate(times)]
    assert_rows(read(tmp_path, "\n".join(['"MTU (CET/CEST)","Area","v"', *rows])), times)


def test_a_typical_year_of_pvgis_with_its_legend(tmp_path):
    text = (
        "Latitude (decimal degrees): 45.000\nmonth,year\n1,2018\n2,2007\ntime(UTC),v,G(h)\n"
        "20180131:2200,2,-0.0\n20180131:2300,3,0.0\n20070201:0000,0,0.0\n20070201:0100,1,0.0\n\n"
        "v: a value, of sorts, to test with, at 2 m (W)\nG(h): irradiance (W/m2)\n\n\nA credit line, 2001-2026\n"
    )
    times = ["2007-02-01 00:00Z", "2007-02-01 01:00Z", "2018-01-31 22:00Z", "2018-01-31 23:00Z"]
    assert_rows(read(tmp_path, text, stretches=True), pd.to_datetime(times))


def test_an_aemo_report_with_its_first_and_last_line(tmp_path):
    text = table("C,NEMP.WORLD,PRICE,AEMO,PUBLIC,2026/06/16,04:05:00\nI,DISPATCH,PRICE,5,SETTLEMENTDATE,v,LASTCHANGED",
                 'D,DISPATCH,PRICE,5,"{e:%Y/%m/%d %H:%M:%S}",{v},"{s:%Y/%m/%d %H:%M}:07"')  # fmt: skip
    assert_rows(read(tmp_path, text + 'C,"END OF REPORT",27\n'), DAY)


def test_a_row_of_data_below_a_blank_row_is_no_footnote(tmp_path):
    assert "row 27, column time" in refusal(read, tmp_path, table("time,v", "{s},{v}") + "\nno stamp,24\n")


@pytest.mark.parametrize(
    ("header", "zone", "hours"),
    [
        ("Time (UTC + 10)", "", 10), ("Time (GMT \u22123:30)", "", -3.5), ("time UTC+5.5", "", 5.5),
        ("Time (UTC +09:30)", "", 9.5), ("Time (AEST)", "", 10), ("MTU (CET/CEST)", "", 2), ("Time (CET)", "", 1),
        ("Time [Etc/GMT+5]", "", -5), ("time", " UTC + 10", 10), ("time", " (GMT - 03:00)", -3),
        ("time", " + 10:00", 10), ("time", " +1000 AEST", 10), ("time", " PST", -8),
    ],
)  # fmt: skip
def test_zones(header, zone, hours):
    series = read_series({header: [f"2026-07-14 12:00{zone}"], "v": [0]})
    assert series.index[0].utcoffset() == hours * HOUR
    assert series.index[0].hour == 12
    assert bool(notes(series)) == (header == "Time (CET)" or zone == " PST")


def test_eastern_time_beside_its_summer_time_is_american():
    series = read_series({"time": ["2026-03-08 01:00 EST", "2026-03-08 03:00 EDT"], "v": [0, 1]})
    assert_rows(series, pd.date_range("2026-03-08 06:00Z", periods=2, freq="h"))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": ["14/07/2026 12:00 EST"]}, "several meanings"),
        ({"when": ["14/07/2026 12:00 EST"]}, "several meanings"),
        ({"Time (EST)": ["2026-07-14 12:00"]}, "several meanings"),
        ({"Time (UTC+25)": ["2026-07-14 12:00"]}, "not recognised"),
        ({"Time (UTC 10)": ["2026-07-14 12:00"]}, "not recognised"),
        ({"Time (Europe/Atlantis)": ["2026-07-14 12:00"]}, "not recognised"),
        ({"time": ["26-07-14 12:00", "26-07-14 12:30"]}, "the year first or last"),
        ({"time": ["14/07/26 12:00"]}, "the year first or last"),
        ({"Month": [7], "Day": [14], "Hour": [12]}, "no year"),
        ({"date": ["2026-07-14"] * 3, "period": [1, 2, 3]}, "the periods do not run"),
        ({"date": ["2026-07-14"] * 2, "hour": [1, None]}, "the cell is empty"),
    ],
)
def test_times_with_no_single_reading_stop(columns, message):
    assert message in refusal(read_series, columns)


@pytest.mark.parametrize("spelling", ["%y-%m-%d %H:%M", "%d/%m/%y %H:%M", "%m/%d/%y %H:%M", "%d.%m.%y %H:%M"])
def test_a_run_past_midnight_settles_a_short_year(spelling):
    times = pd.date_range("2026-07-04 22:00", periods=4, freq="h")
    assert_rows(read_series({"time": times.strftime(spelling), "v": range(4)}), times)


def test_pvlib_output_keeps_its_zone_and_its_values(tmp_path):
    times = pd.date_range("2026-06-15", periods=3, freq="h", tz="Etc/GMT+7")
    series = read(tmp_path, pd.Series([-0.075, 0, 190.5], times, name="ac").to_csv())
    assert list(series.index) == list(times)
    np.testing.assert_array_equal(series.ac, [-0.075, 0, 190.5])
