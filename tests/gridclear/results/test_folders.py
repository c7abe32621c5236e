import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gridclear
from gridclear.contents import long_table
from gridclear.results import saving
from tests.gridclear.support import FORMULA, NAMES, files_in, street_schedule, strict_json


@pytest.fixture
def earlier(checked_folder, tmp_path):
    return Path(shutil.copytree(checked_folder, tmp_path / "earlier"))


def assert_same(loaded, result):
    assert loaded.summary == result.summary
    assert dict(loaded.documents) == dict(result.documents)
    assert list(loaded.tables) == list(result.tables)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_dtype=False, check_exact=True)


def test_files_follow_the_contract(checked, checked_folder):
    assert strict_json(checked_folder / "summary.json") == checked.summary
    assert strict_json(checked_folder / "network.json") == checked.documents["network"]
    assert pd.read_csv(checked_folder / "voltages.csv").columns.tolist() == ["time", "bus", "vm_pu"]
    lines = (checked_folder / "schedule.csv").read_text().splitlines()
    assert lines[:2] == ["time,participant,bus,p_mw,q_mvar", f"2026-06-01T10:00,'{FORMULA},9,0.0,0.0"]
    assert not pd.read_csv(checked_folder / "violations.csv").contributors.str.startswith("=").any()


def test_a_folder_loads_back_and_saves_the_same_bytes(checked, checked_folder, tmp_path):
    loaded = gridclear.load_result(checked_folder)
    assert_same(loaded, checked)
    assert set(loaded.schedule.participant) == {*NAMES, "background"}
    assert files_in(loaded.save(tmp_path / "new" / "deep")) == files_in(checked_folder)


def test_a_second_run_in_small_blocks_gives_the_same_bytes(street, checked_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(long_table, "BLOCK_ROWS", 7)
    gridclear.check(street, street_schedule(0.03), out=tmp_path)
    assert files_in(tmp_path) == files_in(checked_folder)


def test_a_clock_change_and_an_empty_table_load_back(street, tmp_path):
    times = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin")
    result = gridclear.check(street, street_schedule(0.001, times), engine="fast", out=tmp_path)
    assert result.violations.empty
    assert_same(gridclear.load_result(tmp_path), result)
    assert pd.read_csv(tmp_path / "voltages.csv").time.nunique() == 4


def test_a_result_cannot_be_changed_but_can_be_pickled(checked):
    checked.summary["verdict"] = "safe"
    table = checked.violations
    table.loc[:, "value"] = 0.0
    assert checked.verdict == "violations"
    assert checked.violations.value.min() > 1
    with pytest.raises(AttributeError):
        checked.verdict = "safe"
    with pytest.raises(TypeError):
        checked.tables["violations"] = table
    assert_same(pickle.loads(pickle.dumps(checked)), checked)


def test_an_earlier_result_is_replaced(checked, checked_folder, earlier):
    (earlier / "voltages.csv").write_text("old")
    (earlier / ".DS_Store").touch()
    assert files_in(checked.save(earlier)) == files_in(checked_folder)
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize("mine", ["notes.txt", "trades.csv", "plots/a.png"])
def test_a_result_with_a_users_file_is_refused_before_any_work(earlier, mine):
    (earlier / mine).parent.mkdir(exist_ok=True)
    (earlier / mine).write_text("mine")
    before = files_in(earlier)
    with pytest.raises(gridclear.InputError, match=f"holds {mine.split('/')[0]}"):
        gridclear.check("no such feeder", "no such schedule", out=earlier)
    assert files_in(earlier) == before


def test_other_destinations_that_would_lose_something_are_refused(checked, earlier, tmp_path, monkeypatch):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/summary.json").write_text("{}")
    for folder, cause in (
        ("own", "holds summary"),
        ("own/summary.json", "is a file"),
        ("own/summary.json/a", "a file"),
    ):
        with pytest.raises(gridclear.InputError, match=cause):
            checked.save(tmp_path / folder)
    with pytest.raises(gridclear.InputError, match="holds the input"):
        gridclear.check(earlier / "network.json", earlier / "schedule.csv", out=earlier)
    monkeypatch.chdir(earlier)
    with pytest.raises(gridclear.InputError, match="working directory"):
        checked.save(".")


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "full"), gridclear.InputError)]
)
def test_a_failed_save_leaves_all_as_it_was(checked, earlier, tmp_path, monkeypatch, failure, raised):
    def fail(*_):
        raise failure

    before = files_in(tmp_path)
    monkeypatch.setattr(saving, "write_csv", fail)
    for folder in (earlier, tmp_path / "new" / "deep"):
        with pytest.raises(raised):
            checked.save(folder)
    assert files_in(tmp_path) == before
    assert list(tmp_path.iterdir()) == [earlier]


def test_an_interrupt_between_the_renames_restores_the_earlier_result(checked, earlier, monkeypatch):
    rename, before = Path.rename, files_in(earlier)

    def interrupted(path, target):
        if path.name == "new":
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        checked.save(earlier)
    assert files_in(earlier) == before


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("summary.json", json.dumps({"format_version": 2}), "format_version is 2"),
        ("summary.json", "{", "summary.json: .* damaged"),
        ("voltages.csv", "time,bus,vm_pu\n2026-06-01,1,high\n", "voltages.csv: .* damaged"),
        ("datapackage.json", "[]", "list of the result's files"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(earlier, file, text, cause):
    (earlier / file).write_text(text)
    with pytest.raises(gridclear.InputError, match=cause):
        gridclear.load_result(earlier)
