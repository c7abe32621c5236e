"""Hosting capacity against a bisection in OpenDSS with nothing of gridclear in between."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import gridclear
from benchmarks.hosting import bisected
from gridclear.judging.hosting import BETWEEN_PHASES
from gridclear.report.sections.hosting import on_the_map
from gridclear.report.view import View
from tests.gridclear.support import command
from tests.opendss import test_real_feeders
from tests.opendss.models import BASES, HOUSE, MAIN, STREET, SUPPLY, needs_engine, plain, write

pytestmark = needs_engine
MASTER = test_real_feeders.FEEDERS / "ieee123" / "IEEE123Master.dss"
BAND = 0.9, 1.06
# The nodes of a connection at each bus, and the kV of its load.
PLACES = {"65": ("phases=3 bus1=65", 4.16), "83": ("phases=3 bus1=83", 4.16), "114": ("phases=1 bus1=114.1", 2.4)}


class Bare:
    def __init__(self, bus, acting):
        place, kv = PLACES[bus]
        new = f"new load.new {place} kv={kv} kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5"
        self._engine = plain(f'redirect "{MASTER.resolve()}"\n{new}\nset controlmode={"static" if acting else "off"}')
        self._circuit = self._engine.ActiveCircuit
        self._acting = acting
        self._rested = {each.Name: each.TapNumber for each in self._circuit.RegControls}

    def is_safe(self, direction, mw):
        """With acting regulators, the power comes and goes, and is judged before they react and after.

        They start where the feeder by itself leaves them, or from the model's stored taps with the power already on.
        """
        if not self._acting:
            return self._holds(direction * mw, "off")
        steps = [(direction * each, mode) for each in (mw, 0, mw, 0) for mode in ("off", "static")]
        return self._holds_from(self._rested, steps) and self._holds_from(dict.fromkeys(self._rested, 0), steps[1:])

    def _holds_from(self, taps, steps):
        for regulator in self._circuit.RegControls:
            regulator.TapNumber = taps[regulator.Name]
        return all(self._holds(*step) for step in steps)

    def _holds(self, mw, mode):
        for line in (f"edit load.new kw={-1000 * mw} kvar=0", f"set controlmode={mode}", "solve"):
            self._engine.Text.Command = line
        vm_pu = self._circuit.AllBusVmagPu
        self._circuit.SetActiveElement("transformer.reg1a")
        amps = np.abs(self._circuit.ActiveCktElement.Currents.view(complex))
        is_in_band = BAND[0] <= vm_pu.min() and vm_pu.max() <= BAND[1]
        return is_in_band and amps.max() <= 5000 / 4.16 / np.sqrt(3)


@pytest.mark.parametrize(
    "controllers", [pytest.param(each, marks=test_real_feeders.pytestmark) for each in ("frozen", "run")]
)
def test_ieee123_matches_a_bisection_in_opendss(controllers):
    result = gridclear.hosting(MASTER, buses=list(PLACES), controllers=controllers, v_min=BAND[0], v_max=BAND[1])
    assert result.verdict == "safe" and len(result.hosting) == len(PLACES)
    for found in result.hosting.itertuples():
        bare = Bare(found.bus, controllers == "run")
        expected = [bisected(partial(bare.is_safe, direction), start_mw=0.1) for direction in (1, -1)]
        assert [found.export_mw, found.import_mw] == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
def test_margins_hold_at_every_corner_in_opendss(tmp_path):
    """One house draws on phase a, and another exports on phase b."""
    street = SUPPLY + MAIN + HOUSE + HOUSE.replace("house", "roof").replace("End.1", "End.2").replace("kw=5", "kw=-8")
    found = gridclear.hosting(write(tmp_path, street + BASES), buses=["End"], load_margin=40).hosting.iloc[0]
    engine = plain(street + "New Load.new bus1=End kv=0.4 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5\n" + BASES)

    def is_safe(direction, mw):
        vm_pu = []
        for house, roof in product((0.6, 1.4), repeat=2):
            engine.Text.Command = f"edit load.house kw={5 * house} pf=0.95"
            engine.Text.Command = f"edit load.roof kw={-8 * roof} pf=0.95"
            engine.Text.Command = f"edit load.new kw={-1000 * direction * mw} kvar=0"
            engine.Text.Command = "solve"
            vm_pu += list(engine.ActiveCircuit.AllBusVmagPu)
        return min(vm_pu) >= 0.95 and max(vm_pu) <= 1.05

    expected = [bisected(partial(is_safe, direction), start_mw=0.01) for direction in (1, -1)]
    assert [found.export_mw, found.import_mw] == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_the_sources_bus_is_in_neither_the_figures_nor_the_colours(tmp_path):
    done = command("hosting", write(tmp_path, STREET), "--out", tmp_path / "out")
    result = gridclear.load_result(tmp_path / "out")
    table = result.hosting.set_index("bus")
    assert list(table.index[table.is_source]) == ["Grid"] and 100 < table.export_mw["Grid"] < np.inf
    assert result.summary["most_export_mw"] == pytest.approx(table.export_mw["Board"]) and " MW" not in done.stdout
    assert any("At bus Grid, only the source's impedance" in note for note in result.summary["notes"])
    colours = on_the_map(View(result))[1].data["regimes"][0]["capacity"]
    assert colours["shades"].count(None) == 1 and 10 ** colours["range"][1] < 1
    assert BETWEEN_PHASES not in result.summary["assumptions"]
    alone = gridclear.hosting(tmp_path / "Master.dss", buses=["Grid"]).summary
    assert alone["most_export_mw"] == pytest.approx(table.export_mw["Grid"], rel=1e-3)


@pytest.mark.slow
def test_a_connection_at_a_bus_with_two_phases_is_between_them(tmp_path):
    lateral = "New Line.spur End.1.3 Spur.1.3 phases=2 r1=0.6 x1=0.1 r0=1.5 x0=0.3 c1=0 c0=0 length=0.1 units=km\n"
    street = SUPPLY + MAIN + HOUSE + lateral
    result = gridclear.hosting(write(tmp_path, street + BASES), buses=["Spur"])
    new = "New Load.new phases=1 conn=delta bus1=Spur.1.3 kv=0.4 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5\n"
    engine = plain(street + new + BASES)

    def is_safe(direction, mw):
        engine.Text.Command = f"edit load.new kw={-1000 * direction * mw} kvar=0"
        engine.Text.Command = "solve"
        vm_pu = engine.ActiveCircuit.AllBusVmagPu
        return min(vm_pu) >= 0.95 and max(vm_pu) <= 1.05

    expected = [bisected(partial(is_safe, direction), start_mw=0.01) for direction in (1, -1)]
    assert list(result.hosting.loc[0, ["export_mw", "import_mw"]]) == pytest.approx(expected, rel=2e-3)
    assert BETWEEN_PHASES in result.summary["assumptions"]
