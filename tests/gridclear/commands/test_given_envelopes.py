"""`check --envelopes`, and the option that issues only proved envelopes."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridclear
from cases.checked import read_checked
from netsim.errors import InputError
from tests.unbalanced import TIMES, runpp_3ph, sites, street
from tests.validation.proof.test_intervals import MOST_KW
from tests.validation.support import chain
from validation.proof import box

pytestmark = pytest.mark.slow


def limits(*rows):
    columns = ("participant", "bus", "phase", "import_limit_kw", "export_limit_kw")
    return pd.concat([pd.DataFrame({"time": TIMES, **dict(zip(columns, row, strict=True))}) for row in rows])


def test_the_safe_factor_is_that_of_the_closed_form():
    given = limits(("farm", 1, "abc", 0, [1000, 3000, 4000]))
    result = gridclear.check(chain(2, 10, 5), envelopes=given, engine="fast")
    proofs = result.tables["envelope_proofs"]
    assert proofs.proof.tolist() == ["proved", "refuted", "refuted"] and result.summary["envelope_proof"] == "sampled"
    assert proofs.safe_factor.tolist() == [1, *(np.floor(1000 * MOST_KW / kw) / 1000 for kw in (3000, 4000))]
    assert f"times {proofs.safe_factor.min():g} would be safe" in result.summary["headline"]


def test_the_worst_point_is_named_and_a_folders_records_read_back(tmp_path):
    given = limits(("roof", 3, "a", 1, [2, 9, 2]), ("car", 3, "b", 3, 1))
    result = gridclear.check(street(), envelopes=given, out=tmp_path / "out")
    points, factor = result.tables["envelope_worst_points"], result.summary["envelope_figures"]["safe_factor"]
    assert points[["time", "participant", "end"]].values.tolist() == [
        [TIMES[1], "roof", "export"],
        [TIMES[1], "car", "import"],
    ]
    assert "at the export limit, roof; at the import limit, car" in result.summary["headline"]
    assert "Each site stands" in (tmp_path / "out/report.html").read_text()
    pp.create_asymmetric_sgen(net := street(), 3, 0.009 * factor, -0.003 * factor)
    assert runpp_3ph(net).max() == pytest.approx(1.05, abs=2e-4)
    for name in ("envelopes.csv", "csip_aus.csv"):
        again = gridclear.check(street(), envelopes=tmp_path / "out" / name)
        assert again.summary["envelope_figures"] == pytest.approx(result.summary["envelope_figures"])
    given[["import_limit_kw", "export_limit_kw"]] *= factor
    safe = gridclear.check(street(), envelopes=given)
    assert safe.summary["envelope_proof"] == "proved" and "as proved" in safe.summary["headline"]
    assert "phase_voltages" not in gridclear.check(street(), envelopes=given, balanced=True, engine="fast").tables


def test_sites_with_no_envelope_keep_to_the_schedule(tmp_path):
    pp.create_load(net := chain(2, 10, 5), 1, 1.5)
    given = limits(("mill", 1, "abc", 800, 0))
    first = gridclear.check(net, envelopes=given, engine="fast", out=tmp_path)
    alone, whole = (
        gridclear.check(tmp_path / "network.json", schedule, envelopes=tmp_path / "envelopes.csv", engine="fast")
        for schedule in (None, tmp_path / "schedule.csv")
    )
    assert whole.summary["envelope_figures"]["safe_factor"] == first.summary["envelope_figures"]["safe_factor"] < 1
    assert "Not judged: the feeder's own loads" in alone.summary["headline"]
    hopeless = gridclear.check(net, envelopes=given, load_scale=2, engine="fast").summary
    assert hopeless["envelope_figures"]["safe_factor"] is None and "No factor" in hopeless["headline"]


def test_a_schedule_outside_its_envelopes_is_noted():
    given = limits(("roof", 3, "a", 1, 2))
    schedule = pd.DataFrame({"time": TIMES, "participant": "roof", "bus": 3, "phase": "a", "p_kw": [2, 2.5, -1.2]})
    notes = gridclear.check(street(), schedule, envelopes=given).summary["notes"]
    assert any("outside the envelopes at 2 of 3 sites and intervals, by 0.5 kW at most: roof" in n for n in notes)
    inside = gridclear.check(street(), schedule.assign(p_kw=[2, 0, -1]), envelopes=given).summary["notes"]
    assert not any("outside the envelopes" in note for note in inside)


def test_envelopes_meet_the_profiles_of_their_own_intervals():
    pp.create_load(net := chain(2, 10, 5), 1, 0.0)
    profiles = pd.DataFrame(
        {"time": pd.date_range(TIMES[0], periods=6, freq="15min"), "load.0.p_mw": [0, 0, 0, 1.5, 0, 0]}
    )
    result = gridclear.check(
        net, envelopes=limits(("mill", 1, "abc", [1500, 800, 0], 0)), profiles=profiles, engine="fast"
    )
    assert (result.tables["envelope_proofs"].proof == "refuted").tolist() == [False] * 3 + [True] + [False] * 2


RECORDS = (
    "site_id,start_time,duration_seconds,import_limit_watts,export_limit_watts\n7,2026-06-01T12:00:00,1800,0,5000\n"
)


@pytest.mark.parametrize(
    ("records", "listed", "message"),
    [
        (RECORDS, None, "add a column bus"),
        (RECORDS, "site_id,bus\n8,3\n", "site_id.*not in .*csip_aus_sites.csv"),
        (RECORDS.replace(",0,", ",-5,"), "site_id,bus\n7,3\n", "import_limit_watts.*zero or more"),
        (RECORDS.replace("5000", "5e12"), "site_id,bus\n7,3\n", "check the unit"),
        (
            RECORDS.replace("watts\n", "watts,phase\n").replace("5000", "5000,b"),
            "site_id,bus,phase\n7,3,a\n",
            "another phase",
        ),
        ("time,bus,export_limit_kw\n2026-06-01 12:00,3,5\n", None, "import_limit"),
    ],
)
def test_faulty_limits_are_refused(tmp_path, records, listed, message):
    (tmp_path / "limits.csv").write_text(records)
    if listed:
        (tmp_path / "csip_aus_sites.csv").write_text(listed)
    with pytest.raises(InputError, match=message):
        gridclear.check(street(), envelopes=tmp_path / "limits.csv")


def test_a_schedule_must_have_the_intervals_of_the_envelopes():
    with pytest.raises(InputError, match="same intervals"):
        gridclear.check(street(), sites(("roof", 3, "a", 1)), envelopes=limits(("roof", 3, "a", 1, 1)))


def test_the_same_instants_may_be_written_in_another_offset(tmp_path):
    def read(scheduled, limited):
        (schedule := tmp_path / "plan.csv").write_text(f"time,bus,p_kw\n2026-06-01T{scheduled},3,1\n")
        (given := tmp_path / "limits.csv").write_text(
            f"time,bus,import_limit_kw,export_limit_kw\n2026-06-01T{limited},3,1,2\n"
        )
        return read_checked(street(), schedule, None, None, {}, given)

    for pair in (("12:00+10:00", "02:00Z"), ("02:00Z", "12:00+10:00")):
        checked = read(*pair)
        assert checked.schedule.p_mw.index.hour == checked.envelopes.export_limit_mw.index.hour == [12]
    with pytest.raises(InputError, match=r"only \S+limits.csv has 2026-06-01T11:00"):
        read("12:00+10:00", "01:00Z")
    with pytest.raises(InputError, match=r"only the times of \S+limits.csv have a zone"):
        read("12:00", "02:00Z")


def test_limits_shrink_until_they_are_proved_and_the_cost_is_told(monkeypatch):
    issued = gridclear.envelopes("rooftop15", rule="equal", engine="fast", proved=True).summary
    assert issued["envelope_proof"] == "proved" and issued["export_given_up_for_proof_mwh"] == 0
    monkeypatch.setattr("validation.proof.prover.tree_of", lambda _: None)
    monkeypatch.setattr(box, "MOST_STEPS", 1)
    shrunk = gridclear.envelopes("rooftop15", rule="equal", engine="fast", proved=True).summary
    lost_mwh = shrunk["export_given_up_for_proof_mwh"]
    assert shrunk["envelope_proof"] == "proved" and 0 < lost_mwh < 0.3 * issued["export_capacity_mwh"]
    assert shrunk["export_capacity_mwh"] + lost_mwh == pytest.approx(issued["export_capacity_mwh"])

    market = gridclear.run("rooftop15", engine="fast", set={"envelopes.proved": True})
    both = market.tables["envelopes"].merge(market.tables["schedule"], on=["time", "participant"])
    assert market.summary["export_given_up_for_proof_mwh"] + market.summary["import_given_up_for_proof_mwh"] > 0
    assert both.p_mw.between(-both.import_limit_mw - 1e-7, both.export_limit_mw + 1e-7).all()

    monkeypatch.setattr("validation.proof.prover.methods_for", lambda _: [])
    with pytest.raises(InputError, match="no envelope can be proved"):
        gridclear.envelopes("rooftop15", rule="equal", proved=True)
