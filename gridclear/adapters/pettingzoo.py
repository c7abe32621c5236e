"""A simulation as a PettingZoo parallel environment, written on the public interface alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridclear import InputError, Simulation

try:
    from gymnasium.spaces import Box
    from pettingzoo import ParallelEnv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}; run `pip install 'gridclear[pettingzoo]'`", name=error.name) from None

ByAgent = dict[str, Any]


class FeederEnv(ParallelEnv):
    """Each participant of the `simulation` is an agent, and an episode is its whole series.

    An agent observes its row of the simulation's observation and then the hour of the day, as `observed` names them.
    What is NaN there, such as the temperature of a site with no heat pump, is 0.
    Its action is its wanted net injection in MW. With `bidding`, a second number places its limit price between the
    grid's sale price, at 0, and its purchase price, at 1. Its reward is the negative of its bill.
    """

    def __init__(self, simulation: Simulation, *, bidding: bool = False) -> None:
        if not isinstance(simulation, Simulation):
            raise InputError("FeederEnv takes a simulation, as in FeederEnv(gridclear.Simulation(case))")
        self.simulation = simulation
        self.metadata = {"name": "gridclear_feeder_v0", "render_modes": []}
        self.render_mode = None
        self._bidding = bidding
        self._seen = simulation.reset()
        self.observed = [*self._seen.columns, "hour"]
        sites = simulation.participants
        self._buses = sites.bus.tolist()
        self.possible_agents = list(sites.index)
        self.agents: list[str] = []
        self.observation_spaces = {agent: Box(-np.inf, np.inf, (len(self.observed),)) for agent in sites.index}
        self.action_spaces = {}
        for agent, import_mw, export_mw in sites[["import_size_mw", "export_size_mw"]].itertuples():
            low, high = np.array([[-import_mw, 0], [export_mw, 1]], np.float32)[:, : 1 + bidding]
            self.action_spaces[agent] = Box(low, high)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Nothing in a simulation is random, so the seed changes nothing."""
        self._seen = self.simulation.reset()
        self.agents = list(self.possible_agents)
        return self._observations(self.simulation.time), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """The end of the series truncates every agent. The last observation then repeats the one before."""
        if not self.agents:
            raise InputError("no episode is running; call reset()")
        numbers = {agent: self._numbers(agent, action) for agent, action in actions.items()}
        bids = None
        if self._bidding:
            sell = self._seen.sell_per_mwh.to_dict()
            buy = self._seen.buy_per_mwh.to_dict()
            known = (agent for agent in numbers if agent in sell)
            bids = {agent: sell[agent] + numbers[agent][1] * (buy[agent] - sell[agent]) for agent in known}
        happened = self.simulation.step({agent: action[0] for agent, action in numbers.items()}, bids=bids)
        agents = self.agents
        is_done = self.simulation.done
        if is_done:
            self.agents = []
        else:
            self._seen = self.simulation.observation
        of_all = {"verdict": happened.verdict, "violation_count": len(happened.violations)}
        own = zip(agents, happened.schedule_mw, happened.vm_pu.loc[self._buses], strict=True)
        infos = {agent: {"p_mw": p_mw, "vm_pu": vm_pu, **of_all} for agent, p_mw, vm_pu in own}
        observations = self._observations(happened.time if is_done else self.simulation.time)
        rewards = (0.0 - happened.bills).to_dict()
        return observations, rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, is_done), infos

    def _numbers(self, agent: str, action: Any) -> np.ndarray:
        count = 1 + self._bidding
        try:
            return np.asarray(action, float).reshape(count)
        except (TypeError, ValueError):
            wanted = "two numbers, its power and its price" if self._bidding else "one number, its power"
            raise InputError(f"the action of {agent} must be {wanted}") from None

    def _observations(self, time: pd.Timestamp) -> ByAgent:
        hour = np.full(len(self._seen), time.hour + time.minute / 60)
        rows = np.column_stack([np.nan_to_num(self._seen.to_numpy()), hour]).astype(np.float32)
        return dict(zip(self.possible_agents, rows, strict=True))
