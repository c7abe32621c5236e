"""The highest voltage inside a box of many sites, against a central search on a plain power flow."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

from netsim.envelopes import Envelopes
from netsim.feeder import Feeder
from tests.validation.support import chain, site_table
from validation.search.envelopes import sample_envelopes

STREETS, LENGTH, KV = 8, 4, 20
SITES = STREETS * LENGTH


def streets_behind_a_reactance(seed):
    """The network, its impedance matrix among the sites' buses in pu, and their export limits."""
    rng, net = np.random.default_rng(seed), chain(2, r_ohm=1.5, x_ohm=8)
    buses, ohm = pp.create_buses(net, SITES, KV), rng.uniform(0.2, 0.6, (SITES, 2)) @ [1, 1j]
    parents = np.where(np.arange(SITES) % LENGTH, buses - 1, 1)
    pp.create_lines_from_parameters(net, parents, buses, 1, ohm.real, ohm.imag, 0, np.nan)
    on_path = np.kron(np.eye(STREETS), np.tri(LENGTH))
    return net, (1.5 + 8j + on_path * ohm @ on_path.T) / KV**2, rng.uniform(0, 1, SITES)


def voltages(impedance, p_mw):
    voltage = np.ones(SITES, complex)
    for _ in range(40):
        voltage = 1 + impedance @ (p_mw / voltage.conj())
    return abs(voltage)


def highest(impedance, export_mw):
    def peak(site):
        options = {"bounds": np.c_[0 * export_mw, export_mw], "options": {"ftol": 1e-13, "gtol": 1e-9}}
        return -minimize(lambda p_mw: -voltages(impedance, p_mw)[site], export_mw / 2, **options).fun

    return max(map(peak, range(LENGTH - 1, SITES, LENGTH)))


def searched(net, export_mw, v_max_pu, mixed_corners=0):
    sites = [(f"site {k}", k + 2) for k in range(SITES)]
    limits = (site_table(dict(zip(sites, each[:, None], strict=True))) for each in (0 * export_mw, export_mw))
    return sample_envelopes(Feeder.from_net(net, v_min_pu=0.8, v_max_pu=v_max_pu), Envelopes(*limits), mixed_corners)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_the_search_alone_finds_a_peak_just_past_the_tolerance(monkeypatch, seed):
    monkeypatch.setattr("validation.proof.prover.Prover.obstacle", lambda *_: "left to the search")
    net, impedance, export_mw = streets_behind_a_reactance(seed)
    peak_pu = highest(impedance, export_mw)
    assert peak_pu > voltages(impedance, export_mw).max() + 1e-3
    assert searched(net, export_mw, peak_pu - 1e-4 - 2e-6).status == "violations"
    assert searched(net, export_mw, peak_pu - 1e-4 + 2e-6).status == "safe"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 6, 7])
def test_where_a_sweep_leaves_only_some_voltages_open_their_peaks_are_found_in_a_few_points(monkeypatch, seed):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)
    monkeypatch.setattr("validation.proof.box.MOST_PORTS", 0)
    monkeypatch.setattr("validation.proof.prover.MOST_PORTS_AFTER_SWEEP", 0)
    # The brief search by itself then follows only the bus that is highest at a corner.
    monkeypatch.setattr("validation.search.uphill.MOST_COSTLY_OF_A_KIND", 1)
    net, impedance, export_mw = streets_behind_a_reactance(seed)
    peak_pu = highest(impedance, export_mw)
    broken, kept = (searched(net, export_mw, peak_pu - 1e-4 + by, 2000) for by in (-2e-6, 2e-6))
    assert (broken.status, kept.status) == ("violations", "safe")
    assert kept.figures["sampled_intervals"] == 1 and kept.figures["points"] < 50


def test_a_rating_that_a_sweep_leaves_open_gets_the_whole_search(monkeypatch):
    monkeypatch.setattr("validation.replay.FeederJudge.recheck", lambda *_: None)
    monkeypatch.setattr("validation.proof.box.MOST_PORTS", 0)
    monkeypatch.setattr("validation.proof.prover.MOST_PORTS_AFTER_SWEEP", 0)
    net, impedance, export_mw = streets_behind_a_reactance(0)
    net.line.loc[1, "max_i_ka"] = 0.01
    found = searched(net, export_mw, voltages(impedance, export_mw).max(), 100)
    assert "overload" in set(found.violations.kind) and found.figures["points"] > 100
