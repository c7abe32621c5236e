"""Boxes of active and reactive power, of the feeder's own elements and of its source, against the plain engines."""

import copy
import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pytest

from cases.feeders import load_feeder
from netsim.errors import InputError
from netsim.feeder import Tolerance
from netsim.schedule import site_index
from tests.feeders import street_feeder
from tests.opendss.models import BASES, MAIN, SUPPLY, needs_engine, plain, volts_at, write
from tests.unbalanced import TIMES, add_line, one_line, runpp_3ph
from tests.validation.support import chain, hours
from validation.engines.choice import choose_engine
from validation.points import Coordinates, Points
from validation.proof.enclosure import enclose
from validation.search.box_search import BoxSearch
from validation.search.envelopes import BoxSeries, judge_boxes
from validation.search.scaling import safe_factors

ELEMENTS = ("load", 0), ("sgen", 0), ("ext_grid", 0)
# A site's MW and Mvar, neither of which may be zero, and the deviations of a load, a plant and the source.
LOW, HIGH = np.array([0.001, -0.004, -0.3, -0.5, -0.01]), np.array([0.005, -0.001, 0.2, 0.4, 0.02])
STEADY = "vminpu=0.5 vmaxpu=1.5"


class Balanced:
    """The load follows its voltage. It has a bus to itself, where pandapower's law is ours."""

    site, elements = (3, "abc"), ELEMENTS

    def net(self):
        net = one_line()
        for bus in pp.create_buses(net, 2, 0.4):
            add_line(net, 1, bus)
        pp.create_load(net, 2, 0.02, 0.008, const_z_p_percent=50, const_i_q_percent=60)
        pp.create_sgen(net, 1, 0.01, 0.002, type="wye")
        return net

    def source(self, folder):
        return self.net()

    def voltages(self, p_mw, q_mvar, load, plant, source):
        net = self.net()
        net.load.scaling, net.sgen.scaling, net.ext_grid.vm_pu = 1 + load, 1 + plant, 1 + source
        pp.create_sgen(net, 3, p_mw, q_mvar)
        pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
        return net.res_bus.vm_pu.to_numpy()


class ThreePhases(Balanced):
    site, elements = (3, "b"), (("asymmetric_load", 0), *ELEMENTS[1:])

    def net(self):
        net = super().net()
        net.load = net.load.iloc[:0]
        pp.create_asymmetric_load(net, 2, p_a_mw=0.006, q_a_mvar=0.002, p_c_mw=0.001)
        return net

    def voltages(self, p_mw, q_mvar, load, plant, source):
        net = self.net()
        net.asymmetric_load.scaling, net.sgen.scaling, net.ext_grid.vm_pu = 1 + load, 1 + plant, 1 + source
        pp.create_asymmetric_sgen(net, 3, p_b_mw=p_mw, q_b_mvar=q_mvar)
        return runpp_3ph(net).ravel()


class OpenDss:
    """The load draws a constant current."""

    site, elements = ("End", "b"), ELEMENTS

    def script(self, load=0, plant=0, source=0):
        devices = (
            f"New Load.kiln phases=1 bus1=End.1 kv=0.23 kw={12 * (1 + load)} pf=0.9 model=5 {STEADY}\n"
            f"New Generator.mill phases=3 bus1=End kv=0.4 kw={20 * (1 + plant)} pf=0.97 {STEADY}\n"
        )
        return SUPPLY.replace("pu=1.0", f"pu={1 + source}") + MAIN + devices + BASES

    def source(self, folder):
        return write(folder, self.script())

    def voltages(self, p_mw, q_mvar, *deviations):
        site = f"New Load.site phases=1 bus1=End.2 kv=0.23 kw={-1000 * p_mw} kvar={-1000 * q_mvar} {STEADY}"
        engine = plain(self.script(*deviations) + site)
        buses = ("Grid", 11000), ("Board", 400), ("End", 400)
        return np.array([abs(volts) * 3**0.5 / base for bus, base in buses for volts in volts_at(engine, bus).values()])


CASES = [
    pytest.param(Balanced(), id="balanced", marks=pytest.mark.slow),
    pytest.param(ThreePhases(), id="three phases", marks=pytest.mark.slow),
    pytest.param(OpenDss(), id="OpenDSS", marks=[needs_engine, pytest.mark.slow]),
]


@cache
def truth(case):
    """Every corner and some points inside, and the voltages there."""
    shares = np.vstack(
        [list(itertools.product((0, 1), repeat=len(LOW))), np.random.default_rng(0).random((8, len(LOW)))]
    )
    values = LOW + shares * (HIGH - LOW)
    return values, np.array([case.voltages(*point) for point in values])


def boxes_of(case, folder, **band):
    feeder = replace(load_feeder(case.source(folder), **band), tolerance=Tolerance(0.0))
    coordinates = Coordinates(site_index(["site"], *zip(case.site, strict=True)), case.elements)
    return BoxSeries.of(choose_engine(feeder), coordinates, TIMES[:1], LOW[None], HIGH[None])


@pytest.mark.parametrize("case", CASES)
def test_every_engine_solves_the_points_of_a_box(case, tmp_path):
    series, (values, expected) = boxes_of(case, tmp_path), truth(case)
    points, engine = series.given.points(np.zeros(len(values), int), values), series.screener.engine
    assert np.abs(engine.solve(points, "hold").voltage_pu) == pytest.approx(expected, abs=2e-6)
    if engine.referee:
        assert np.abs(engine.referee.solve(points[-2:], "hold").voltage_pu) == pytest.approx(expected[-2:], abs=2e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_sensitivities_are_the_plain_engines_differences(case, tmp_path):
    series, centre = boxes_of(case, tmp_path), (LOW + HIGH) / 2
    steps = np.diag(HIGH - LOW) / 20
    expected = np.transpose([case.voltages(*centre + step) - case.voltages(*centre - step) for step in steps]) / 2
    for values in ([centre], [LOW, centre, HIGH]):
        points = series.given.points(np.zeros(len(values), int), np.array(values))
        linearised = series.screener.reduction.linearise(points, False)(len(values) // 2)
        voltages = linearised.quantities[series.screener.limits.rows_of["overvoltage"]]
        assert linearised.sensitivities(voltages, np.arange(len(LOW))) @ steps == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_no_voltage_lies_outside_its_bound(case, tmp_path):
    series, (values, expected) = boxes_of(case, tmp_path), truth(case)
    model, centre, half = series.screener.reduction.at(series.given.conditions), (LOW + HIGH) / 2, (HIGH - LOW) / 2
    found = enclose(model.solve(centre[None])[0], half).of(model.quantities[np.arange(expected.shape[1])])
    on_the_plane = np.abs(found.centre + (values - centre) / half @ found.slope.T)
    assert (np.abs(expected - on_the_plane) <= found.error + 2e-6).all() and found.error.max() < 3e-3


@pytest.mark.parametrize("case", CASES)
def test_a_box_is_proved_just_beyond_its_worst_corners_and_refuted_just_short_of_either(case, tmp_path, monkeypatch):
    values, expected = truth(case)

    def judged(low_room, high_room):
        band = {"v_min_pu": expected.min() - low_room, "v_max_pu": expected.max() + high_room}
        return judge_boxes(boxes_of(case, tmp_path, **band), mixed_corners=0)

    safe = judged(1e-5, 1e-5)
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)
    assert safe.proofs.proof[0] == "proved"
    assert [safe.figures["v_min_pu"], safe.figures["v_max_pu"]] == pytest.approx(
        [expected.min(), expected.max()], abs=2e-6
    )
    with monkeypatch.context() as search_alone:
        search_alone.setattr("validation.proof.prover.Prover.obstacle", lambda *_: "left to the search")
        low = judged(-1e-5, 1e-5)
    assert low.status == "violations" and low.worst_values[0] == pytest.approx(values[expected.min(axis=1).argmin()])
    monkeypatch.setattr(BoxSearch, "run", lambda self, *_: self.try_points([(0, (LOW + HIGH)[None] / 2)]))
    assert [judged(*room).proofs.proof[0] for room in ((-1e-5, 1e-5), (1e-5, -1e-5))] == ["refuted"] * 2


def test_margins_keep_their_range_while_an_envelope_shrinks(no_second_engine):
    net = chain(2, r_ohm=10, x_ohm=1e-9)
    pp.create_load(net, 1, 0.5)
    coordinates = Coordinates(site_index(["farm"], [1]), (("load", 0), ("ext_grid", 0)))
    low, high = np.array([[0, 0, -0.2, -0.01]]), np.array([[4, 0, 0.2, 0.01]])
    series = BoxSeries.of(choose_engine(load_feeder(net)), coordinates, hours(1), low, high)
    verdict = judge_boxes(series, mixed_corners=0)
    assert verdict.worst_values.tolist() == [[4, 0, -0.2, 0.01]]
    # Behind a resistance, V (V - source) = P R / 400.
    most_mw = 1.0501 * (1.0501 - 1.01) * 40 + 0.8 * 0.5
    assert safe_factors(series, verdict) == pytest.approx([np.floor(1000 * most_mw / 4) / 1000])


@pytest.mark.slow
def test_a_box_must_hold_at_the_taps_that_its_source_and_loads_can_leave():
    net = street_feeder(2)
    net.ext_grid.vm_pu = 1.0
    net.load.p_mw = 0.02
    pp.control.DiscreteTapControl(net, 0, 0.985, 1.015)
    coordinates = Coordinates(site_index([], []), (("load", 1), ("ext_grid", 0)))
    high = np.array([[0.5, 0.03]])
    verdict = judge_boxes(BoxSeries.of(choose_engine(load_feeder(net)), coordinates, hours(1), -high, high), 0)
    jumped = copy.deepcopy(net)
    for load, source_pu, run_control in ((0.5, 1.03, True), (1.5, 0.97, False)):
        jumped.load.loc[1, "scaling"], jumped.ext_grid.vm_pu = load, source_pu
        pp.runpp(jumped, numba=False, run_control=run_control)
    assert jumped.trafo.tap_pos[0] != net.trafo.tap_pos[0]
    assert verdict.figures["v_min_pu"] == pytest.approx(jumped.res_bus.vm_pu.min(), abs=1e-6)


@needs_engine
@pytest.mark.slow
def test_a_source_and_a_load_deviate_from_their_own_shapes(tmp_path):
    shapes = (
        "New Loadshape.grid npts=2 interval=12 mult=[1.03 0.98]\nNew Loadshape.work npts=2 interval=12 mult=[0.5 2]\n"
        "Vsource.source.daily=grid\nLoad.kiln.daily=work\n"
    )
    feeder = load_feeder(write(tmp_path, OpenDss().script() + shapes))
    times = hours(2, freq="12h")
    engine = choose_engine(replace(feeder, profiles=feeder.stored_profiles.clock.profiles(times, np.array([0, 43200]))))
    coordinates = Coordinates(site_index([], []), (("load", 0), ("ext_grid", 0)))
    points = Points(engine.conditions_at(times), coordinates, np.array([[0.2, 0.01]] * 2))
    expected = [
        OpenDss().voltages(0, 0, 1.2 * load - 1, 0, source + 0.01) for load, source in ((0.5, 0.03), (2, -0.02))
    ]
    assert np.abs(engine.solve(points, "hold").voltage_pu) == pytest.approx(np.array(expected), abs=2e-6)


@pytest.mark.parametrize(
    ("elements", "high", "message"),
    [
        ((("load", 7),), [1], "load 7: .* has no such load, plant or source"),
        ((("line", 0),), [1], "line 0: .* has no such load, plant or source"),
        ((("ext_grid", 0),) * 2, [0.1, 0.1], "given twice"),
        ((("ext_grid", 0),), [-0.1], "from low to high"),
        ((("ext_grid", 0),), [np.nan], "finite range"),
    ],
)
def test_an_unusable_box_is_refused(elements, high, message):
    coordinates, high = Coordinates(site_index([], []), elements), np.array([high], float)
    with pytest.raises(InputError, match=message):
        BoxSeries.of(line_engine(), coordinates, hours(1), np.zeros(high.shape), high)


@cache
def line_engine():
    return choose_engine(load_feeder(chain(2)))
