"""Voltages and branch flows of MATPOWER cases, held to PYPOWER."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case14, ppoption, runpf

from cases.feeders import load_feeder
from tests.cases.reading import refusal, saved
from tests.network_files import matpower_branch as branch
from tests.network_files import matpower_bus as bus
from tests.network_files import matpower_gen as gen
from tests.network_files import matpower_text
from tests.solving import optimisers_flow, optimisers_voltages
from tests.validation.support import ENGINES, schedule_of
from validation.replay import replay

pytestmark = pytest.mark.filterwarnings("ignore")

HALVING = "mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 2;"


def case(buses=(), branches=(), gens=()):
    """Bus 2 is at 0.94133 pu, unless what is added changes that."""
    return {
        "baseMVA": 10,
        "bus": [bus(1, 3), bus(2, 1, 3, 1.5), *buses],
        "gen": [gen(1), *gens],
        "branch": [branch(1, 2, 0.08, 0.2), *branches],
    }


def loaded(folder, data, ending=""):
    return load_feeder(saved(folder, matpower_text(data) + ending, "case.m"))


def judged(feeder, engine="fast"):
    return replay(feeder, schedule_of(), engine)


def assert_as_pypower(data, verdict):
    matrices = {name: np.array(data[name], float) for name in ("bus", "gen", "branch")}
    solution, converged = runpf(data | matrices | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    buses = solution["bus"][solution["bus"][:, 1] != 4]
    assert verdict.voltages.iloc[0][buses[:, 0].astype(int)].to_numpy() == pytest.approx(buses[:, 7], abs=1e-7)
    flows = {}
    for row in verdict.branch_table().itertuples():
        ends = (row.p_from_mw + 1j * row.q_from_mvar, row.p_to_mw + 1j * row.q_to_mvar)
        flows[row.from_bus, row.to_bus] = (*ends, row.loading_percent)
        flows[row.to_bus, row.from_bus] = (*ends[::-1], row.loading_percent)
    live = [row for row in solution["branch"] if row[10] and np.isin(row[:2], buses[:, 0]).all()]
    assert len(flows) == 2 * len(live)
    for row in live:
        ends = row[[13, 15]] + 1j * row[[14, 16]]
        loading = 100 * abs(ends).max() / row[5] if row[5] else np.nan
        assert flows[row[0], row[1]] == pytest.approx((*ends, loading), abs=1e-4, nan_ok=True)


@st.composite
def random_cases(draw):
    rng, count = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(3, 7))
    numbers = rng.choice(np.arange(1, 40), count + 1, replace=False).tolist()
    kinds = [3, *(draw(st.sampled_from([1, 1, 2, 3])) for _ in range(count - 1)), 4]
    buses = [
        bus(number, kind, *rng.uniform(0, 1, 2), rng.choice([11, 33]), *rng.uniform(0, 0.2, 2), rng.uniform(-1, 1))
        for number, kind in zip(numbers, kinds, strict=True)
    ]
    gens = [gen(numbers[0], vm_pu=1.02)]
    gens += [gen(number, *rng.uniform(0, 1, 2), 1.01, draw(st.sampled_from([1, 0]))) for number in numbers[1:]]
    pairs = [(later, rng.integers(later)) for later in range(1, count + 1)]
    pairs += [pair for pair in [(count - 1, 0), (count, 0)] if pair not in pairs]
    branches = []
    for number, pair in enumerate(pairs):
        ratio, shift = draw(st.sampled_from([(0, 0), (0.97, 0), (1.03, 2), (0, -3)]))
        status = number < count or draw(st.booleans())
        ends = [numbers[end] for end in rng.permutation(pair)]
        branches.append(branch(*ends, *rng.uniform(0.02, 0.1, 3), rng.choice([0, 4]), ratio, shift, int(status)))
    return {"baseMVA": draw(st.sampled_from([10, 25])), "bus": buses, "gen": gens, "branch": branches}


@pytest.mark.parametrize("examples", [3, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_random_case_flows_as_in_pypower(tmp_path, examples):
    row_ends = [";\n", "\n", "; % it's a row; ]\n", "; ...\n"]

    @settings(max_examples=examples, derandomize=True, database=None, deadline=None)
    @given(random_cases(), st.sampled_from([" ", "\t", ", "]), st.sampled_from(row_ends))
    def check(data, cell_gap, row_end):
        path = saved(tmp_path, matpower_text(data, cell_gap, row_end), "case.m")
        assert_as_pypower(data, judged(load_feeder(path)))

    check()


@pytest.mark.slow
def test_a_published_case_whose_reference_has_lost_its_generator(tmp_path):
    data = case14()
    data["gen"][0, 7] = 0
    feeder = loaded(tmp_path, data)
    assert_as_pypower(data, judged(feeder, "pypsa"))
    assert "bus 2 is the slack" in " ".join(feeder.notes)


@pytest.mark.parametrize("ends", [(2, 3), (3, 2)])
def test_a_transformers_rating_sees_its_charging(tmp_path, ends):
    data = case([bus(3, kv=11)], [branch(*ends, 0.01, 0.05, b=0.3, rating=2, ratio=0.95)])
    feeder = loaded(tmp_path, data)
    verdict, flow = judged(feeder), optimisers_flow(feeder)
    assert_as_pypower(data, verdict)
    loading = verdict.figures["max_loading_percent"]
    assert loading > 140
    assert 100 + 100 * flow.excess[0, flow.radial.limits.element == "trafo 0"].max() == pytest.approx(loading)


IDLE = {
    "isolated bus": (case([bus(3, 4)], [branch(2, 3, 0.01, 0.01, 0.08)]), ""),
    "isolated by a statement": (
        case([bus(3)], [branch(2, 3, 0.01, 0.01, 0.08)]),
        "define_constants;\nmpc.bus(3, BUS_TYPE) = NONE;",
    ),
    "unfinished": (
        case(
            [bus(3, 4, kv=np.nan, bs=np.nan)],
            [branch(2, 3, 0, 0), branch(1, 2, np.nan, 0, rating=-1, ratio=-1, status=0), branch(1, 9, 1, 1, status=0)],
            [gen(9, np.nan, status=0), gen(3, np.nan)],
        ),
        "mpc.dcline = [1 2 0 5 5];",
    ),
    "nested comments": (case(), f"%{{\nswitched off\n  %{{\nolder\n  %}}\n{HALVING}\n%}}"),
    "Octave's comments": (case(), f"#{{\n{HALVING}\n#}}"),
    "marks that are no block": (case(), f"%}}\n%{{ a remark\n{HALVING}\n{HALVING.replace('/', '*')} %{{"),
}


@pytest.mark.parametrize("name", IDLE)
def test_what_is_switched_off_changes_nothing(tmp_path, name):
    feeder = loaded(tmp_path, *IDLE[name])
    verdict = judged(feeder)
    assert (verdict.status, verdict.notes) == ("violations", ())
    assert (verdict.voltages[2].item(), optimisers_voltages(feeder)[2]) == pytest.approx([0.94133] * 2, abs=5e-6)


def joined(*joins):
    return case() | {"bus": [bus(1, 3), bus(2), bus(3, 1, 2, 0.5)], "branch": [*joins, branch(2, 3, 0.05, 0.08, 0, 5)]}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_tiny_reactance_is_a_join(tmp_path, engine):
    feeder = loaded(tmp_path, joined(branch(1, 2, 0, 6e-10)))
    verdict = judged(feeder, engine)
    assert verdict.status == "safe"
    # The fixed point of v = 1 - (0.05 + 0.08j) conj((0.2 + 0.05j) / v).
    assert (verdict.voltages[3].item(), optimisers_voltages(feeder)[3]) == pytest.approx([0.985703] * 2, abs=5e-7)


def test_joins_keep_their_ratings_and_their_shares(tmp_path):
    verdict = judged(loaded(tmp_path, joined(branch(1, 2, 0, 1e-14, rating=1.5), branch(2, 1, 0, 3e-14, rating=1.5))))
    sent_mva = abs(2 + 0.5j + (0.005 + 0.008j) * abs(2 + 0.5j) ** 2 / 0.985703**2)
    assert verdict.status == "violations"
    assert verdict.loading_percent.iloc[0, :2].tolist() == pytest.approx(np.array([75, 25]) * sent_mva / 1.5, abs=1e-3)


@pytest.mark.parametrize(
    ("data", "ending", "message"),
    [
        (case(), f"%{{\n%{{\n%}}\n{HALVING}", "line 14: this block comment is never closed"),
        (case(), "x = 2^(3)^2;", "too involved"),
        (case(branches=[branch(1, 2, 1, 1, status=2)]), "", "row 2, column BR_STATUS: the status must be 0 or 1"),
        (
            joined(branch(1, 2, 0, 1e-18, rating=1), branch(1, 2, 0, 1e-9)),
            "",
            "row 1, column BR_X: this join is in a loop",
        ),
    ],
)
def test_what_has_no_clear_meaning_is_refused(tmp_path, data, ending, message):
    assert message in refusal(loaded, tmp_path, data, ending)
