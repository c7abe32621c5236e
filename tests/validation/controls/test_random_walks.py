"""Walks through envelopes, with the bare engine's controls acting at every step."""

import pytest

from netsim.allocation import tap_room
from tests.opendss.models import needs_engine
from tests.validation.controls.random_controls import TOLERANCE_PU, issued, trial

pytestmark = [needs_engine, pytest.mark.slow]


def test_no_walk_breaks_a_proved_box_or_leaves_its_states(tmp_path):
    moved_in_proved = broken = 0
    for seed in range(24):
        found = trial(seed, tmp_path)
        proved = (found.proofs.proof == "proved").to_numpy()
        assert not (found.broken & proved).any() and not found.escaped.any(), f"seed {seed}: {found.kind}"
        moved_in_proved += proved.all() and found.state_count > 1
        broken += found.broken.any()
    assert moved_in_proved >= 8 and broken >= 2


@pytest.mark.parametrize("seed", [1012, 2320], ids=["in series, with a bank", "reversible"])
def test_the_search_finds_a_state_that_only_a_certain_order_of_events_leads_to(tmp_path, seed):
    found = trial(seed, tmp_path)
    assert set(found.proofs.proof[found.broken]) == {"refuted"}


@pytest.mark.parametrize("seed", [3, 8, 20], ids=["single-phase", "in series, with a bank", "delta, with a bank"])
def test_issued_envelopes_are_proved_and_a_walk_comes_near_the_band(tmp_path, seed):
    _, result, beyond_pu = issued(seed, tmp_path)
    assert result.summary["envelope_proof"] == "proved" and -0.003 < beyond_pu < TOLERANCE_PU


def test_a_rule_takes_the_tap_ranges_with_most_room_both_ways_at_once(tmp_path, monkeypatch):
    study, result, beyond_pu = issued(140, tmp_path)
    assert result.summary["envelope_proof"] == "proved" and beyond_pu < TOLERANCE_PU
    monkeypatch.setattr(tap_room, "BOTH_WAYS", tap_room.EACH_WAY_ALONE)
    assert study.high_kw.mean() > 2 * issued(140, tmp_path)[0].high_kw.mean()
