"""What an input file holds and its reader does not apply is named as not judged. All values are made up."""

from cases.case import Case, feeder_of, keys_of
from cases.checked import read_checked
from netsim.dropped import dropped_from
from tests.cases.reading import saved

TARIFF = {"buy_per_mwh": 200, "sell_per_mwh": 50}


def not_judged(case):
    return dropped_from(feeder_of(case)[0].net)


def test_an_extra_column_of_ratings_is_still_named_when_the_case_is_rebuilt(tmp_path):
    feeder = {"source": "feeder15", "ratings": saved(tmp_path, "from,to,rating_mva,max_i_ka,summer\n1,2,5,0.3,0.5\n")}
    site = {"name": "works", "bus": 2, "demand_kw": 1}
    case = Case(mechanism="envelope-trading", feeder=feeder, participants=[site], tariff=TARIFF)
    for each in (case, case.replace({"feeder.v_max_pu": 1.08}), Case(**keys_of(case))):
        assert not_judged(each) == ["the column summer of table.csv"]


def test_the_phases_of_a_schedule_are_named_in_a_balanced_check():
    schedule = [{"time": "2026-03-02 12:00", "bus": 5, "phase": "a", "p_kw": 5}]
    checked = read_checked("feeder15", schedule, None, None, {"balanced": True})
    assert checked.unjudged == ("the phases that the sites are on",)
