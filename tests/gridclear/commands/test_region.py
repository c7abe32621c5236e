import pickle

import numpy as np
import pandas as pd
import pytest

import gridclear
from gridclear.report.sections.region import absorbable
from gridclear.report.sections.sharing import user_prices
from gridclear.report.view import View
from tests.gridclear.support import command, strict_json
from tests.sharing import bundled, street_case

QUICK = {"samples": 30, "engine": "fast"}


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region") / "out"
    return command("region", "sharing38", "--model", "dc", "--samples", 60, "--engine", "fast", "--out", folder), folder


@pytest.mark.slow
def test_a_linear_region_that_fails_in_ac_is_not_safe_and_says_why(linear):
    done, folder = linear
    summary, result = strict_json(folder / "summary.json"), gridclear.load_result(folder)
    samples = result.region_points.query("kind == 'sample'")
    assert (done.exit_code, summary["verdict"]) == (1, "violations")
    assert 0 < summary["unsafe_samples_percent"] == pytest.approx(100 * (~samples.safe).mean())
    assert "the commonest cause is overvoltage of bus 37" in summary["headline"]
    assert result.region_failures.samples_percent[0] == pytest.approx(100 * samples.cause.str.contains("bus 37").mean())
    assert gridclear.check(folder / "network.json", folder / "schedule.csv", engine="fast").verdict == "violations"


def test_the_files_hold_the_region_and_it_answers_after_loading(linear):
    folder = linear[1]
    stored, result = strict_json(folder / "region.json"), pickle.loads(pickle.dumps(gridclear.load_result(folder)))
    assert stored["axes"] == ["ridge_wind", "valley_solar", "quarry_wind"]
    assert (np.array(stored["vertices"]) @ np.transpose(stored["A"]) <= np.add(stored["b"], 1e-9)).all()
    assert len(stored["labels"]) == len(stored["b"])
    assert stored["volume"] == result.regions["sharing"].volume > 1000 * result.regions["self_serving"].volume
    region = result.region
    assert isinstance(region, gridclear.Region)
    assert region.contains([1.2, 0.9, 1.4])
    assert region.distance_to_edge(region.nearest([9, 9, 9])) == pytest.approx(0, abs=1e-9)


def test_a_damaged_region_is_named(linear):
    result = gridclear.load_result(linear[1])
    with pytest.raises(gridclear.InputError, match=r"region\.json: this file of the result is damaged"):
        _ = gridclear.Result(result.summary, {}, {"region": "{}"}, {}).region


def test_the_report_draws_a_closed_solid_with_both_kinds_of_point(linear):
    skin, *rest = absorbable(View(gridclear.load_result(linear[1])))[2].data
    corners = np.column_stack([skin[axis] for axis in "xyz"])
    triangles = (corners - corners.mean(axis=0))[np.column_stack([skin[index] for index in "ijk"])]
    volume = abs(np.linalg.det(triangles)).sum() / 6
    assert volume == pytest.approx(strict_json(linear[1] / "region.json")["volume"], rel=1e-3)
    assert {"passes in AC", "fails in AC", "operating point"} < {trace["name"] for trace in rest}


def test_an_ac_region_of_a_street_is_safe_at_the_chosen_time():
    series = pd.DataFrame(
        {"scale": [1.0, 3.0]}, pd.date_range("2026-06-01 12:00", periods=2, freq="h", tz="Europe/Oslo")
    )
    case = street_case(series=series).replace({"feeder.load_scale": "scale"})
    result = gridclear.region(case, time="2026-06-01 13:00", axes=["house7", "house0", "house3", "house5"], **QUICK)
    assert (result.verdict, result.summary["unsafe_vertices"]) == ("safe", 0)
    assert result.schedule.query("participant == 'background'").p_mw.sum() == pytest.approx(-0.024)
    assert len(absorbable(View(result))[2].options) == 6
    for options, message in (
        ({"time": "2026-06-01 12:30"}, "does not start one interval"),
        ({"time": "soon"}, "does not start one interval"),
        ({"samples": 0}, "samples must be"),
        ({"method": "guess"}, "choose from rays, paper"),
    ):
        with pytest.raises(gridclear.InputError, match=message):
            gridclear.region(case, **options)


@pytest.mark.slow
def test_too_many_axes_leave_ranges_and_membership():
    result = gridclear.region(street_case("lindistflow"), axes=[f"house{k}" for k in range(8)], **QUICK)
    assert result.documents["region"]["volume"] is None
    assert any("8 axes are more than 6" in note for note in result.summary["notes"])
    assert result.region.contains(result.region_ranges.output_mw.to_numpy())
    assert len(absorbable(View(result))[1].rows) == 8


def test_an_empty_region_ends_with_a_message():
    empty = command("region", "sharing69", "--model", "lindistflow")
    assert empty.exit_code == 3 and "the region is empty" in empty.stderr


def test_the_game_runs_through_the_front_door():
    result = gridclear.run(bundled("sharing5"), solve="distributed", engine="fast")
    assert result.verdict == "safe"
    assert result.summary["messages"] == 2 * 4 * len(result.convergence)
    assert len(user_prices(View(result))[1].rows) == 4
    assert not hasattr(result, "region")
