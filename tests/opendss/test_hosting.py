"""Hosting capacity against a bisection in OpenDSS with nothing of gridclear in between."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import gridclear
from benchmarks.hosting import bisected
from tests.opendss import test_real_feeders
from tests.opendss.models import BASES, HOUSE, MAIN, SUPPLY, needs_engine, plain, write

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
