"""One community under other mechanisms than its own."""

import numpy as np
import pandas as pd
import pytest

import gridclear
from cases.case import keys_of, market_of, notes_of
from cases.mechanisms import mechanism_names
from gridclear import InfeasibleError, InputError
from tests import villages
from tests.communities import clipped, participants, street
from tests.gridclear.support import FORMULA, MARKUP, command

pytestmark = pytest.mark.usefixtures("no_second_engine")

EVERY = [name for name in mechanism_names() if name != "microgrid-bargaining"]


@pytest.mark.parametrize("old", EVERY)
def test_every_mechanism_hands_its_community_to_every_other(old):
    first = street(tariff={"buy_per_mwh": "buy", "sell_per_mwh": 50, "loss_per_mwh": 9}).replace({"mechanism": old})
    for new in EVERY if old == "envelope-trading" else ["envelope-trading", "double-auction"]:
        case = first.replace({"mechanism": new})
        sites = market_of(gridclear.Case(**keys_of(case))).participants
        assert sites.demand_mw[1] == pytest.approx([0.0048, 0.0008, 0.0016])
        assert sites.renewables.available_mw[2] == pytest.approx([0, 0.015, 0.04])
        lost = "energy-sharing" in (old, new)
        assert sites.batteries.power_mw.any() != lost == any("Left out" in note for note in notes_of(case))


def test_what_a_mechanism_needs_is_asked_for_by_name():
    for words, options in (
        ("under microgrid-bargaining: .*key microgrids.*key soft_open_points", {"mechanisms": "microgrid-bargaining"}),
        ("did you mean double-auction", {"mechanisms": "dispatch,double-action"}),
        ("dispatch is there twice", {"mechanisms": ["dispatch", "Dispatch"]}),
        ("cannot name a folder", {"mechanisms": {"../up": clipped}}),
        ("is empty", {"mechanisms": ""}),
        ("not both", {"mechanisms": "dispatch", "mechanism": "dispatch"}),
        ("key curtail: unknown", {"mechanisms": "dispatch", "set": {"curtail": True}}),
    ):
        with pytest.raises(InputError, match=f"(?s){words}"):
            gridclear.compare(street(), **options)
    with pytest.raises(InputError, match="key tariff: it is required"):
        gridclear.run("sharing5", mechanism="double-auction")


@pytest.mark.slow
def test_one_table_and_report_hold_what_each_gives_by_itself(tmp_path):
    case = street(participants=participants().assign(name=[FORMULA, MARKUP, "farm"]))
    options = {"engine": "fast", "set": {"feeder.v_max_pu": 1.045, "tariff.wholesale_per_mwh": 70}}
    gridclear.compare(case, mechanisms=[*EVERY, clipped], out=tmp_path / "all", **options)
    result = gridclear.load_result(tmp_path / "all")
    table = result.comparison.set_index("mechanism")
    assert list(table.index) == list(result.regimes) == [*EVERY, "clipped"] and result.verdict == "safe"
    assert (table[["loss_mwh", "curtailed_mwh"]] > 0).all(axis=None) and (table.v_max_pu < 1.0451).all()
    assert "battery_mw, for which energy-sharing has no place" in result.summary["headline"]
    assert any("battery_mw" in each for each in result.summary["not_judged"])
    alone = gridclear.run(street(mechanism="dispatch"), engine="fast", set={"feeder.v_max_pu": 1.045})
    assert table.participants_cost["dispatch"] == pytest.approx(alone.summary["participants_cost"])
    gains = result.gains.groupby("mechanism", sort=False)
    assert np.allclose(gains.participant_cost.sum(), table.participants_cost)
    assert np.allclose(gains.gain.sum(), table.participants_cost.iloc[0] - table.participants_cost)
    assert table.losers["clipped"] == (gains.get_group("clipped").gain < -0.01).sum() > 0
    assert "Who gains and who loses" in (report := (tmp_path / "all/report.html").read_text()) and MARKUP not in report


@pytest.mark.slow
def test_the_verdict_is_the_worst_and_a_mechanism_with_no_outcome_leaves_it_unresolved(tmp_path):
    def greedy(community):
        return community.renewable_mw - community.demand_mw

    def stuck(community):
        raise InfeasibleError("no price clears")

    result = gridclear.compare(street(), mechanisms={"tame": clipped, "wild": greedy, "rash": greedy}, engine="fast")
    assert "safe: wild, rash. Of the safe ones, the participants do best under tame," in result.summary["headline"]
    assert result.verdict == "violations" and result.summary["headline"].startswith("Violations: under wild")
    result = gridclear.compare(street(), mechanisms=[stuck, clipped], engine="fast", out=tmp_path / "some")
    assert result.verdict == "unresolved" and result.comparison.overall_verdict.tolist() == ["safe", "infeasible"]


@pytest.mark.slow
def test_from_the_command_line():
    ran = command("compare", "rooftop15", "--mechanisms", "dispatch, double-auction", "--engine", "fast")
    assert ran.exit_code == 0 and "counted against dispatch" in ran.stdout and "double-auction" in ran.stdout


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", EVERY)
def test_the_region_of_any_market_ends_where_pandapower_finds_the_limit(mechanism):
    case = street().replace({"mechanism": mechanism})
    result = gridclear.region(case, axes=["farm"], samples=5, engine="fast")
    most_mw, net = result.region.ranges.iloc[0].max(), keys_of(case)["feeder"]["source"].feeder.net
    highest = villages.solved(net, [(2, -0.0024, 0), (4, 0.0146, 0), (5, most_mw - 0.0008, 0)])[0].max()
    assert result.verdict == "safe" and highest == pytest.approx(1.05, abs=2e-4)


@pytest.mark.slow
def test_a_region_keeps_the_limit_of_a_grid_connection():
    grid = pd.DataFrame({"bus": [0], "kind": "root", "p_min_mw": -0.005})
    result = gridclear.region(street(mechanism="dispatch", generators=grid), samples=20, engine="fast")
    # Beside the 5 kW that may leave, 7.6 kW are used on the street, and the transformer loses 0.6.
    assert result.verdict == "safe" and result.region.ranges.max(axis=None) == pytest.approx(0.0133, abs=3e-4)
