import importlib
import sys

import numpy as np
import pytest

from gridclear import InputError, Simulation
from tests.communities import series, street, waiting_street

pytestmark = pytest.mark.usefixtures("no_second_engine")


@pytest.mark.parametrize(("extra", "library"), [("pettingzoo", "pettingzoo"), ("mosaik", "mosaik_api_v3")])
def test_a_missing_extra_gets_its_pip_install_line(extra, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"gridclear.adapters.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'gridclear\[{extra}\]'"):
        importlib.import_module(f"gridclear.adapters.{extra}")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("bidding", [False, True])
def test_the_environment_passes_the_tests_of_pettingzoo_and_rewards_are_the_bills(bidding):
    from pettingzoo.test import parallel_api_test

    from gridclear.adapters.pettingzoo import FeederEnv

    env = FeederEnv(Simulation(waiting_street(mechanism="double-auction"), engine="fast"), bidding=bidding)
    parallel_api_test(env, num_cycles=10)
    with pytest.raises(InputError, match="call reset"):
        env.step({})
    observations, _ = env.reset()
    idle = {agent: [0, 0.5][: 1 + bidding] for agent in env.agents}
    for words, actions in (
        ("no value for barn, farm", {"shop": idle["shop"]}),
        ("names mill", idle | {"mill": idle["shop"]}),
        ("not a finite number for shop", idle | {"shop": np.nan * np.array(idle["shop"])}),
        ("the action of shop must be", idle | {"shop": [1, 2, 3]}),
    ):
        with pytest.raises(InputError, match=words):
            env.step(actions)
    earned = np.zeros(3)
    while env.agents:
        assert all(env.observation_space(agent).contains(seen) for agent, seen in observations.items())
        actions = {agent: [seen[1] - seen[0], 0.5][: 1 + bidding] for agent, seen in observations.items()}
        observations, rewards, _, _, infos = env.step(actions)
        earned += list(rewards.values())
    result = env.simulation.result()
    assert -earned == pytest.approx(result.settlement.cost_after.to_numpy())
    assert infos["farm"]["vm_pu"] == pytest.approx(result.voltages.query("bus == 5").vm_pu.iloc[-1])
    middle = (series().buy[result.trades.time] + 50) / 2
    assert len(result.trades) > 0 if bidding else result.trades.empty
    assert result.trades.price_per_mwh.tolist() == pytest.approx(middle.tolist())
    with pytest.raises(InputError, match="takes a simulation"):
        FeederEnv("street26")


def controllers():
    """Return a mosaik simulator whose entities want all that they have, and note what they are sent."""
    import mosaik_api_v3

    class Controllers(mosaik_api_v3.Simulator):
        def __init__(self):
            attributes = ["demand_mw", "renewable_mw", "vm_pu", "wanted_mw"]
            model = {"public": True, "params": [], "attrs": attributes}
            super().__init__({"type": "time-based", "models": {"Controller": model}, "extra_methods": ["log"]})
            self.seen = []

        def create(self, num, model):
            return [{"eid": str(at), "type": model} for at in range(num)]

        def step(self, time, inputs, max_advance):
            self.seen.append(
                {eid: {name: sum(sent.values()) for name, sent in own.items()} for eid, own in inputs.items()}
            )
            return time + 4 * 60

        def get_data(self, outputs):
            return {eid: {"wanted_mw": own["renewable_mw"] - own["demand_mw"]} for eid, own in self.seen[-1].items()}

        def log(self):
            return self.seen

    return Controllers


@pytest.mark.slow
def test_a_closed_loop_in_a_mosaik_world_gives_the_result_of_stepping_by_hand(monkeypatch):
    import mosaik

    options = {"case": street(), "actual": series().assign(sun=0.8 * series().sun), "engine": "fast"}
    monkeypatch.setattr(sys.modules[__name__], "Controllers", controllers(), raising=False)
    config = {
        "Feeder": {"python": "gridclear.adapters.mosaik:FeederSimulator"},
        "Controllers": {"python": f"{__name__}:Controllers"},
    }
    with mosaik.World(config, time_resolution=60, skip_greetings=True) as world:
        grid, agents = world.start("Feeder", **options), world.start("Controllers")
        children = {child.eid: child for child in grid.Feeder().children}
        first = grid.observation()
        for controller, eid in zip(agents.Controller.create(3), first, strict=True):
            world.connect(controller, children[eid], "wanted_mw")
            initial = {name: first[eid][name] for name in ("demand_mw", "renewable_mw")}
            world.connect(children[eid], controller, *initial, time_shifted=True, initial_data=initial)
        world.connect(children["bus 5"], controller, "vm_pu", time_shifted=True, initial_data={"vm_pu": 1.0})
        world.run(until=grid.until(), print_progress=False)
        result, log = grid.result(), agents.log()

    by_hand, steps = Simulation(**options), []
    while not by_hand.done:
        steps.append(by_hand.step(by_hand.observation.eval("renewable_mw - demand_mw")))
    assert result.summary == by_hand.result().summary and result.schedule.equals(by_hand.result().schedule)
    assert [seen["2"]["vm_pu"] for seen in log] == pytest.approx([1.0, *(step.vm_pu[5] for step in steps[:-1])])


@pytest.mark.slow
def test_the_mosaik_simulator_refuses_what_it_would_misread():
    from gridclear.adapters.mosaik import FeederSimulator

    with pytest.raises(InputError, match="needs a case"):
        FeederSimulator().init("grid")
    with pytest.raises(InputError, match="14400 s is no multiple"):
        FeederSimulator().init("grid", 7.0, case=street())
    simulator = FeederSimulator()
    simulator.init("grid", case=street(mechanism="double-auction"))
    simulator.create(1, "Feeder")
    with pytest.raises(InputError, match="one Feeder"):
        simulator.create(1, "Feeder")
    wanted = {f"participant {name}": {"wanted_mw": {"a": 0.001, "b": 0.0005}} for name in ("shop", "barn", "farm")}
    for words, inputs in (
        ("no value for barn, farm", {"participant shop": {"wanted_mw": {"a": 0}}}),
        ("not a finite number for shop", wanted | {"participant shop": {"wanted_mw": {"a": 0, "b": None}}}),
        ("p_mw of participant shop is no input", {"participant shop": {"p_mw": {"a": 0}}}),
        ("gets 2 limit prices", {"participant shop": {"limit_per_mwh": {"a": 60, "b": 70}}}),
    ):
        with pytest.raises(InputError, match=words):
            simulator.step(0, inputs, 0)
    assert simulator.step(0, {}, 0) == 14400 and simulator.step(14400, wanted, 0) == 28800
    assert simulator.get_data({"participant barn": ["p_mw"]}) == {"participant barn": {"p_mw": pytest.approx(0.0015)}}
    with pytest.raises(InputError, match="is an input"):
        simulator.get_data({"participant barn": ["wanted_mw"]})
