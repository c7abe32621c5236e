"""Case files, bundled cases, and a case's independence from what it was made of."""

import copy
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from cases.bundled import BUNDLED_FOLDER, bundled_cases, copy_case
from cases.case import Case, load_case, notes_of
from cases.documents import locate, read_document
from netsim.errors import InputError
from tests.feeders import random_feeder, street_feeder

INLINE = """\
Mechanism = "Envelope Trading"
description = "Süd"
feeder = "feeder15"
prosumers = [{name = "Zoë", bus = 2, demand_kw = 100, demand_profile = "use"}]

[series]
time = [2026-06-01T10:00:00, 2026-06-01T10:30:00]
use = [0.5, 1]

[tariff]
buy_per_mwh = 100
sell_per_mwh = 40
"""
TARIFF = {"buy_per_mwh": 100, "sell_per_mwh": 40}


@pytest.fixture
def folder(tmp_path):
    return copy_case("rooftop15", tmp_path / "study")


def edit(folder, old, new):
    text = (folder / "case.toml").read_text()
    assert old in text
    (folder / "case.toml").write_text(text.replace(old, new), "utf-8")


@pytest.mark.parametrize("name", bundled_cases())
def test_a_copy_of_a_bundled_case_holds_what_its_files_say(name, tmp_path):
    folder = copy_case(name, tmp_path / "new" / "mine")
    case = load_case(folder)
    assert (case.name, case.description, notes_of(case)) == ("mine", bundled_cases()[name], ())
    assert "Open Database License" in (folder / "SOURCES.md").read_text() or not (folder / "series.csv").exists()
    if case.mechanism != "envelope-trading":
        return
    series, rows = pd.read_csv(folder / "series.csv"), pd.read_csv(*folder.glob("p*s.csv"))
    if "renewable_profile" not in rows:
        rows = rows.assign(renewable_profile="none", renewable_mw=0.0)
    expected = (
        series.assign(none=0.0)[rows.renewable_profile.fillna("none")].to_numpy()
        * rows.get("renewable_mw", rows.get("renewable_kw", 0) / 1e3).fillna(0).to_numpy()
    )
    np.testing.assert_allclose(case._contents.data.participants.renewables.available_mw, expected)


def test_rooftop15_is_safe_alone_and_unsafe_with_all_solar_exported():
    contents = load_case("rooftop15")._contents
    net, scale = copy.deepcopy(contents.feeder.net), contents.feeder.load_scale.to_numpy()
    surplus = contents.data.participants.renewables.available_mw - contents.data.participants.demand_mw
    assert ((surplus.min(axis=1) < 0) & (surplus.max(axis=1) > 0)).any()
    pp.create_sgens(net, contents.data.sites.get_level_values("bus"), 0)

    def broken(interval, injections):
        net.load["scaling"], net.sgen["p_mw"] = scale[interval], injections
        pp.runpp(net, numba=False)
        flow_mva = np.hypot(net.res_line.p_from_mw, net.res_line.q_from_mvar)
        return net.res_bus.vm_pu.min() < 0.95, net.res_bus.vm_pu.max() > 1.05, (flow_mva > net.line.rating_mva).any()

    assert broken(scale.argmax(), 0.0) == broken(scale.argmin(), 0.0) == (False, False, False)
    assert broken(12, surplus[12]) == (False, True, True)


def test_listing_cases_imports_nothing_heavy():
    script = "import sys, cases.bundled as b; b.bundled_cases(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=BUNDLED_FOLDER.parents[2]).returncode == 0


def test_a_copy_fills_an_empty_folder_and_never_overwrites(tmp_path):
    copy_case("rooftop15", tmp_path)
    (tmp_path / "case.toml").write_text("mine")
    for target in (tmp_path, tmp_path / "case.toml"):
        with pytest.raises(InputError, match="already exists"):
            copy_case("rooftop15", target)
    assert (tmp_path / "case.toml").read_text() == "mine"
    with pytest.raises(InputError, match="did you mean rooftop15"):
        copy_case("roof15", tmp_path / "other")


@pytest.mark.parametrize("target", [".", "new"])
def test_a_failed_copy_leaves_nothing(tmp_path, monkeypatch, target):
    def fail_last(file, mode="r", opening=Path.open, **options):
        if file.name == "case.toml" and mode == "xb":
            raise OSError(28, "No space left on device")
        return opening(file, mode, **options)

    monkeypatch.setattr(Path, "open", fail_last)
    with pytest.raises(InputError, match="No space left"):
        copy_case("rooftop15", tmp_path / target)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_inline_tables_in_any_encoding(tmp_path, encoding):
    pasted = f"```toml\n{INLINE}```\n".replace(" = ", "\xa0= ")
    (tmp_path / "south.toml").write_text(pasted, encoding, newline="\r\n")
    case = load_case(tmp_path / "south.toml")
    assert any("not UTF-8" in note for note in notes_of(case)) == (encoding == "cp1252")
    assert (case.name, case.mechanism, case.description) == ("south", "envelope-trading", "Süd")
    assert list(case._contents.data.sites) == [("Zoë", 2)]
    assert case._contents.data.participants.demand_mw.tolist() == [[0.05], [0.1]]


@pytest.mark.parametrize("written", [r'"data\new.csv"', r'".\\Data\\NEW.csv"', r"'data\new.csv'"])
def test_windows_paths(folder, written):
    (folder / "data").mkdir()
    (folder / "prosumers.csv").rename(folder / "data" / "new.csv")
    edit(folder, '"prosumers.csv"', written)
    keys, _ = read_document(folder / "case.toml")
    assert locate(keys["prosumers"], folder).samefile(folder / "data" / "new.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.05", "1,05", "line 10: .*decimal point"),
        ("0.95", ".95", "line 9: .*digit on each side"),
        ('"buy"', "buy", "put quotation marks"),
        ('"buy"', "“buy”", "straight quotation marks"),
        ("100.0", "True", "lower case"),
        ("[envelopes]", "[tariff]", "given twice"),
        ("[envelopes]", "[envelopes", "line 18: .*expected"),
        ("100.0", "[" * 5000, "nested too deeply"),
        ("100.0", "nan", "key tariff.loss_per_mwh: nan is not"),
        ("[tariff]", "[tarif]", "key tarif: .*did you mean tariff"),
        ("prosumers.csv", "absent.csv", "key prosumers: .*absent.csv: there is no such file"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistyped_case_file_is_named(folder, old, new, message):
    edit(folder, old, new)
    with pytest.raises(InputError, match=rf"case\.toml.*{message}"):
        load_case(folder)


def test_a_source_that_is_no_case(tmp_path):
    (tmp_path / "mine.toml").touch()
    for source, message in [("rooftop14", "did you mean rooftop141"), (tmp_path, "mine.toml"), ("", "a case is")]:
        with pytest.raises(InputError, match=message):
            load_case(source)


def test_a_folder_with_a_bundled_name_is_noted(folder, monkeypatch):
    (folder / "feeder15").mkdir()
    monkeypatch.chdir(folder.rename(folder.parent / "rooftop15").parent)
    of_case, of_feeder = notes_of(load_case("rooftop15"))
    assert "not the bundled case" in of_case
    assert "write ./feeder15" in of_feeder


def test_a_case_outlives_its_files(folder):
    shutil.copytree(BUNDLED_FOLDER.parent / "feeders" / "feeder33", folder / "grid")
    (folder / "ratings.csv").write_text("from_bus;to_bus;rating_mva;owner\n1;2;4,25;us\n")
    edit(folder, '"feeder15"', '"grid"\nratings = "ratings.csv"')
    case = load_case(folder)
    shutil.rmtree(folder)
    changed = pickle.loads(pickle.dumps(case)).replace({"feeder.v_max_pu": 1.1})
    net = changed._contents.feeder.net
    assert (net.line.rating_mva.iloc[0], net.bus.max_vm_pu.min(), changed.name) == (4.25, 1.1, "study")
    assert notes_of(changed) == notes_of(case) != ()
    np.testing.assert_array_equal(
        changed._contents.data.participants.demand_mw, case._contents.data.participants.demand_mw
    )
    assert case._contents.feeder.net.bus.max_vm_pu.max() == 1.05

    restored = changed.replace({"feeder.ratings": None, "feeder.v_max_pu": None})._contents.feeder.net
    assert restored.bus.max_vm_pu.max() == 1.05
    assert restored.line.reindex(columns=["rating_mva"]).rating_mva.isna().all()
    moved = changed.replace({"feeder": "feeder69"})._contents.feeder.net
    assert (len(moved.bus), moved.line.rating_mva.iloc[0]) == (69, 4.25)


def test_a_case_copies_its_input_and_cannot_be_changed():
    net, tariff = street_feeder(houses=2), dict(TARIFF)
    prosumers = pd.DataFrame({"name": ["a"], "bus": [2], "demand_mw": [0.004]})
    case = Case(mechanism="envelope-trading", feeder=net, prosumers=prosumers, tariff=tariff)
    assert "max_vm_pu" not in net.bus
    net.load["p_mw"], prosumers["demand_mw"], tariff["buy_per_mwh"] = 9.0, 0.5, 1
    again = case.replace({})._contents
    assert again.feeder.net.load.p_mw.tolist() == [0.001, 0.001]
    assert (again.data.participants.demand_mw.item(), again.data.terms["tariff"].buy_per_mwh.item()) == (
        0.004,
        100,
    )
    with pytest.raises(AttributeError, match="replace"):
        case.name = "other"
    with pytest.raises(InputError, match="dictionary"):
        case.replace("feeder.v_max_pu=1.1")
    assert [name for name in dir(case) if name[0] != "_"] == ["description", "mechanism", "name", "replace"]


def test_the_case_band_mends_a_network_whose_own_is_unusable():
    net = street_feeder(houses=2)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1.06, 1.1
    feeder = {"source": net, "v_min_pu": 0.9, "v_max_pu": 1.1}
    case = Case(mechanism="envelope-trading", feeder=feeder, prosumers=[{"name": "a", "bus": 2}], tariff=TARIFF)
    assert set(case._contents.feeder.net.bus.min_vm_pu) == {0.9}


@pytest.mark.parametrize("seed", range(2))
def test_files_and_memory_give_the_same_case(seed, tmp_path):
    rng, net = np.random.default_rng(seed), random_feeder(seed, buses=5)
    series = pd.DataFrame(rng.random((4, 2)), pd.date_range("2026-03-29", periods=4, freq="h", tz="CET"), ["u", "v"])
    rows = {"name": list("abc"), "bus": rng.choice(net.load.bus, 3), "demand_mw": rng.random(3)}
    prosumers = pd.DataFrame(rows | {"demand_profile": rng.choice(["u", "v"], 3)})
    series.to_csv(tmp_path / "series.csv")
    prosumers.to_csv(tmp_path / "prosumers.csv", sep=";", decimal=",")
    in_memory = Case(mechanism="envelope-trading", feeder=net, series=series, prosumers=prosumers, tariff=TARIFF)
    from_files = in_memory.replace({name: tmp_path / f"{name}.csv" for name in ("series", "prosumers")})
    for contents in (in_memory._contents, from_files._contents):
        assert list(contents.data.sites.get_level_values("bus")) == list(prosumers.bus)
        assert list(contents.timeline.times) == list(series.index)
        np.testing.assert_allclose(
            contents.data.participants.demand_mw, series[prosumers.demand_profile] * rows["demand_mw"]
        )
