"""A table that is over a limit is refused while memory holds only a little of it."""

import tracemalloc
import zipfile

import pandas as pd
import pytest

from cases import size_limits
from cases.schedules import read_schedule
from cases.series import read_series
from cases.tables import layout, read_text
from tests.cases.reading import feeder33, refusal, saved

SHAPES = {
    "one line": (lambda: b"0.5," * 5_000_000, "50,000 columns"),
    "one line in a code page": (lambda: b"caf\xe9," * 4_000_000, "50,000 columns"),
    "one line below a table": (lambda: b"time,v\n2026-07-14,1\n" + b"0.5," * 5_000_000, "50,000 columns"),
    "one row of many lines": (lambda: b"time,v\n" + (b'"' + b"a" * 200 + b'\n",') * 100_000, "characters"),
    "many rows": (lambda: b"time,v\n" + b"1,2\n" * 5_000_000, "rows is over"),
    "many short rows under a wide header": (lambda: b"time" + b",v" * 2000 + b"\n" + b"1\n" * 60_000, "cells is over"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_text_of_any_shape(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(size_limits, "MOST_ROW_CHARACTERS", 100_000)
    content, message = SHAPES[shape]
    path = saved(tmp_path, content())
    monkeypatch.setattr("cases.tables.text.BLOCK_BYTES", 20_000)
    read_text(saved(tmp_path, b"caf\xe9", "first.csv"))  # chardet loads its models once, whatever a file's size
    tracemalloc.start()
    try:
        assert message in refusal(read_series, path)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_a_long_schedule_may_have_more_rows_but_not_more_intervals(tmp_path, monkeypatch):
    times = pd.date_range("2026-01-01", periods=2000, freq="h")
    text, feeder = pd.DataFrame({"time": times, "bus": 5, "p_kw": 1}).to_csv(index=False), feeder33()
    monkeypatch.setattr(size_limits, "MOST_ROWS", 100)
    assert len(read_schedule(saved(tmp_path, text), feeder)[0].p_mw) == 2000
    monkeypatch.setattr(size_limits, "MOST_INTERVALS", 100)
    monkeypatch.setattr(layout, "CELLS_PER_BLOCK", 100)
    assert "500 intervals is over" in refusal(read_schedule, saved(tmp_path, text), feeder)


def test_one_long_row_of_a_workbook_is_never_parsed(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", "<row>" + "<c><v>1</v></c>" * 60_000)
    assert "columns is over the limit" in refusal(read_series, tmp_path / "book.xlsx")


def test_rows_in_memory_with_keys_of_their_own():
    assert "cells is over the limit" in refusal(read_series, [{str(row): 1} for row in range(20_000)])
    assert "columns is over the limit" in refusal(read_series, pd.DataFrame([[0.0] * 50_001]))
