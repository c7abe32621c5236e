import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cases.schedules import read_schedule
from cases.tables import protect_text
from netsim.schedule import BACKGROUND, Schedule, site_index
from netsim.timeline import format_time
from tests.cases.reading import feeder33, refusal, saved, street

TIMES = pd.date_range("2026-07-14", periods=2, freq="h")
LONG = pd.DataFrame(
    {"time": TIMES.repeat(2), "participant": ["a", "b"] * 2, "bus": [5, 6] * 2, "p_kw": [1.5, -2, 3, 4]}
)
WIDE = pd.DataFrame({"5_kw": [1.5, 3], "Bus 6 (MW)": [-0.002, 0.004]}, TIMES)
FRAMES = {
    "long": LONG,
    "long, backwards": LONG.sort_values("time", ascending=False, kind="stable"),
    "long, indexed": LONG.set_index(["time", "participant"]),
    "long, no participant": LONG.drop(columns="participant"),
    "long, bus twice": LONG.assign(bus_name="x").rename(columns={"bus": "bus_id"}),
    "wide": WIDE,
    "wide, index reset": WIDE.reset_index(),
    "pivot": LONG.pivot(index="time", columns="bus", values=["p_kw"]),
}


def one_row(feeder=None, **cells):
    return read_schedule([{"time": "2026-07-14 00:00", **cells}], feeder or feeder33())


def named(names):
    net = copy.deepcopy(street().net)
    net.bus["name"] = names
    return replace(street(), net=net)


@pytest.mark.parametrize("medium", ["memory", "csv", "german csv", "excel"])
@pytest.mark.parametrize("form", FRAMES)
def test_what_pandas_saves_reads_the_same(tmp_path, form, medium):
    source = FRAMES[form]
    if medium == "excel":
        source.to_excel(source := tmp_path / "schedule.xlsx")
    elif medium != "memory":
        style = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"} if medium == "german csv" else {}
        source = saved(tmp_path, source.to_csv(**style))
    schedule, _ = read_schedule(source, feeder33())
    assert list(schedule.p_mw.index) == list(TIMES)
    assert list(schedule.buses) == [5, 6]
    assert schedule.p_mw.to_numpy().tolist() == [[0.0015, -0.002], [0.003, 0.004]]
    assert not schedule.q_mvar.to_numpy().any()


def test_reactive_power_in_both_forms():
    for cells in ({"bus": 5, "P (kW)": 2, "Q (kvar)": -1}, {"p_5_kw": 2, "q_5_kvar": -1}):
        schedule, _ = one_row(**cells)
        assert (schedule.p_mw.iloc[0, 0], schedule.q_mvar.iloc[0, 0]) == (0.002, -0.001)


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin", "America/Sao_Paulo"])
def test_a_written_schedule_reads_back_exactly(tmp_path, zone):
    names = [BACKGROUND, BACKGROUND, "=cmd", "-a", "'=b", 'x, "y"; z', "007", "NaN", "Müller", "# 1", "Total"]
    sites = site_index(names, [2, 3, *[3] * 9])
    times = pd.date_range("2026-10-25", periods=20, freq="15min", tz=zone)
    rng = np.random.default_rng(0)
    p_mw = pd.DataFrame(rng.normal(size=(20, 11)) * 10.0 ** rng.integers(-12, 0, (20, 11)), times, sites)
    q_mvar = pd.DataFrame(1.125, times, sites)
    table = Schedule(p_mw, q_mvar).to_table()
    table.assign(time=table.time.map(format_time), participant=table.participant.map(protect_text)).to_csv(
        tmp_path / "schedule.csv", index=False
    )
    schedule, notes = read_schedule(tmp_path / "schedule.csv", feeder33())
    assert notes == ()
    assert list(schedule.p_mw.index) == list(times)
    assert list(schedule.p_mw.columns) == list(sites)
    assert np.array_equal(schedule.p_mw, p_mw)
    assert np.array_equal(schedule.q_mvar, q_mvar)


def test_a_long_file_keeps_its_values_and_row_numbers_across_blocks(tmp_path):
    times = pd.date_range("2026-01-01", periods=2000, freq="15min")
    values = np.random.default_rng(1).normal(size=(2000, 20)).round(3)
    table = pd.DataFrame({"time": times.repeat(20), "bus": np.tile(range(2, 22), 2000), "p_kw": values.ravel()})
    text = table.to_csv(index=False)
    assert np.array_equal(read_schedule(saved(tmp_path, text), feeder33())[0].p_mw, values / 1000)
    assert "row 40002: more cells" in refusal(read_schedule, saved(tmp_path, text + "2026-02-01,2,0,5\n"), feeder33())


def test_every_kind_of_fault_is_reported_together(tmp_path):
    rows = [
        "00:00,a,5,0.1", "00:00,b,99,0.1", "01:00,a,5,", "01:00,a,5,0.1", "02:00,a,5,400", "04:00,a,5,0.1",
    ]  # fmt: skip
    path = saved(tmp_path, "Title\ntime,participant,bus,p_mw\n" + "".join(f"2026-07-14 {row}\n" for row in rows))
    error = refusal(read_schedule, path, feeder33())
    for fault in (
        "row 4, column bus: the feeder has no bus '99'",
        "row 5, column p_mw: the cell is empty",
        "row 6, column time: 2026-07-14T01:00 for a at bus 5 is already in row 5",
        "row 7, column p_mw: 400 MW looks a thousand times too large",
        "row 8, column time: a gap",
    ):
        assert f"{path}, {fault}" in error


def test_many_faults_of_one_kind_leave_room_for_the_others():
    wide = pd.DataFrame(np.nan, pd.date_range("2026-07-14", periods=9, freq="h"), [f"{bus}_mw" for bus in range(2, 9)])
    error = refusal(read_schedule, wide.assign(**{"20_mw": 400}), feeder33())
    assert "the cell is empty" in error
    assert "too large" in error


def test_a_missing_row_is_not_zero():
    assert "b at bus 6 has no row for 2026-07-14T01:00" in refusal(read_schedule, LONG[:3], feeder33())


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"bus": 5, "power": 1}, "column power: the column has no unit"),
        ({"bus": 5, "p_kw": 1, "q": 1}, "column q: the column has no unit"),
        ({"bus": 5, "energy_kwh": 1}, "this is energy"),
        ({"bus": 5, "load_kw": 1}, "did you mean p_kw"),
        ({"5": 1}, "column 5: the column has no unit"),
        ({"99_kw": 1}, "no bus '99'"),
        ({"5_kw": 1, "5_mw": 1}, "bus 5 is already in column 5_kw"),
        ({"5_kw": 1, "6_kvar": 1}, "no column of active power"),
        ({}, "the column bus, or one per bus"),
    ],
)
def test_columns_that_cannot_be_used(cells, message):
    assert message in refusal(one_row, **cells)


def test_kilowatts_labelled_as_megawatts_are_caught_in_sum_or_warned_of():
    assert "MW in all" in refusal(one_row, street(), **{f"{bus}_mw": 2 for bus in (2, 3, 4)})
    assert "times the feeder's own load" in one_row(bus=18, p_mw=30)[1][0]
    assert one_row(bus=18, p_mw=5)[1] == ()


def test_a_result_folder_is_trusted_to_be_in_megawatts(tmp_path):
    path = saved(tmp_path, "time,bus,p_mw\n2026-07-14,5,400\n", "schedule.csv")
    assert "too large" in refusal(read_schedule, path, feeder33())
    for name in ("summary.json", "network.json"):
        saved(tmp_path, "{}", name)
    assert read_schedule(path, feeder33())[0].p_mw.iloc[0, 0] == 400


def test_buses_by_name():
    feeder = named(["Grid", "Station", "Mill Lane", "House", "House"])
    assert list(one_row(feeder, bus="mill  lane", p_kw=1)[0].buses) == [2]
    assert list(one_row(feeder, **{"Mill Lane [kW]": 1})[0].buses) == [2]
    assert "the name of buses 3, 4" in refusal(one_row, feeder, bus="House", p_kw=1)


def test_a_number_is_an_identifier_unless_the_header_says_name():
    feeder = named([1, 2, 3, 4, 5])
    schedule, notes = one_row(feeder, bus=3, p_kw=1)
    assert list(schedule.buses) == [3]
    assert "not as the name of bus 2" in notes[0]
    assert list(one_row(feeder, bus_name=3, p_kw=1)[0].buses) == [2]
    assert "only a name" in refusal(one_row, feeder, bus=5, p_kw=1)
    assert "no bus named '0'" in refusal(one_row, feeder, bus_name=0, p_kw=1)
