"""A feeder as a market sees it: some sites, some intervals, and a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import ConvergenceError, Fault, InfeasibleError, InputError
from netsim.feeder import Feeder
from netsim.radial import AcFlow, DcFlow, Flow, LinDistFlow, RadialFeeder, extract_radial
from netsim.timeline import Timeline
from netsim.uncertainty import LOAD, Uncertainty

# The cone model has no power flow of its own: where it is exact, it is the AC one.
PHYSICS: dict[str, type[Flow]] = {"dc": DcFlow, "lindistflow": LinDistFlow, "socp": AcFlow, "ac": AcFlow}
MODELS = tuple(PHYSICS)
# In pu or as a fraction of a rating. The models aim this far inside each limit, and accept a miss of as much.
ACCURACY = 1e-6
# Margins are measured with every site idle. Near a limit, losses make the same error weigh about this much more.
MARGIN_GROWTH = 1.1


@dataclass(frozen=True, eq=False)
class Box:
    """Intervals by sites: every injection from `low_mw` to `high_mw`. One operating point has them equal."""

    low_mw: np.ndarray
    high_mw: np.ndarray
    q_mvar: np.ndarray

    @classmethod
    def of_limits(cls, import_limit_mw: np.ndarray, export_limit_mw: np.ndarray) -> "Box":
        return cls(-import_limit_mw, export_limit_mw, np.zeros_like(export_limit_mw))

    def at(self, intervals: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """The complex injections at `share` of the way from each site's low end to its high end."""
        low = self.low_mw[intervals]
        return low + share * (self.high_mw[intervals] - low) + 1j * self.q_mvar[intervals]

    def towards(self, other: "Box", step: np.ndarray) -> "Box":
        """With a step for each interval."""
        pairs = ((self.low_mw, other.low_mw), (self.high_mw, other.high_mw), (self.q_mvar, other.q_mvar))
        return Box(*(start + step[:, None] * (end - start) for start, end in pairs))


@dataclass(frozen=True, eq=False)
class Network:
    """With `uncertainty`, each limit keeps a margin for errors in the feeder's own load."""

    feeder: Feeder
    timeline: Timeline
    sites: pd.MultiIndex
    model: str = "ac"
    uncertainty: Uncertainty | None = None
    load_factor: np.ndarray | float = 1.0

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown network model {self.model!r}; choose one of {', '.join(MODELS)}")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.timeline), len(self.sites)

    @property
    def intervals(self) -> np.ndarray:
        return np.arange(len(self.timeline))

    def at_points(self, timeline: Timeline, load_factor: np.ndarray | float = 1.0) -> "Network":
        """With no margin, at times that may repeat, and with a factor on the feeder's own load at each."""
        network = replace(self, timeline=timeline, uncertainty=None, load_factor=load_factor)
        vars(network)["radial"] = self.radial
        return network

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """Label an interval-by-site array."""
        return pd.DataFrame(values + 0.0, self.timeline.times, self.sites)

    @cached_property
    def radial(self) -> RadialFeeder:
        return extract_radial(self.feeder)

    @cached_property
    def load_scale(self) -> np.ndarray:
        return self.feeder.load_scale_at(self.timeline.times) * self.load_factor

    @property
    def root_buses(self) -> list[int]:
        """A bus of each grid connection."""
        nodes = self.radial.node_of_bus
        return [int(nodes.index[nodes == root][0]) for root in self.radial.tree.roots]

    @property
    def own_load_mw(self) -> np.ndarray:
        """Intervals by grid connections, at nominal voltage."""
        radial = self.radial
        at_nodes = sum(part.real / radial.ratio**power for power, part in enumerate(radial.load))
        return np.outer(self.load_scale, np.bincount(radial.tree.root_number, at_nodes))

    @cached_property
    def site_nodes(self) -> np.ndarray:
        node_of_bus = self.radial.node_of_bus
        faults = [
            Fault(self.feeder.name, f"bus {bus}", f"{participant} is connected here, but no path leads to a slack")
            for participant, bus in self.sites
            if bus not in node_of_bus.index
        ]
        if faults:
            raise InputError(faults)
        return node_of_bus[self.sites.get_level_values("bus")].to_numpy()

    @cached_property
    def site_to_node(self) -> sparse.csr_array:
        count = len(self.sites)
        return sparse.csr_array((np.ones(count), (range(count), self.site_nodes)), (count, len(self.radial.tree)))

    def sites_downstream(self, branches: np.ndarray) -> np.ndarray:
        """Branches by sites: whether the site's power passes the branch."""
        return (self.site_nodes >= branches[:, None]) & (self.site_nodes < self.radial.tree.subtree_end[branches, None])

    @cached_property
    def segment(self) -> np.ndarray:
        """For each node, the first node of the run of branches that carry the same sites as its branch.

        A node with no site downstream belongs to the run that its lateral hangs on.
        """
        tree = self.radial.tree
        carried = tree.sum_downstream(np.bincount(self.site_nodes, minlength=len(tree)))
        segment = np.arange(len(tree))
        for node, parent in enumerate(tree.parent):
            if carried[node] in (0, carried[parent]):
                segment[node] = segment[parent]
        return segment

    @cached_property
    def carries_sites(self) -> np.ndarray:
        return self.radial.tree.sum_downstream(self.site_to_node.sum(axis=0)) > 0

    def flow(self, intervals: np.ndarray, injection: np.ndarray, physics: type[Flow] | None = None) -> Flow:
        """The power flow of a row of complex site injections for each of `intervals`; by default, in the own model."""
        at_nodes = np.ascontiguousarray(injection @ self.site_to_node, complex)
        return (physics or PHYSICS[self.model])(self.radial, self.load_scale[intervals], at_nodes)

    def flow_in(self, box: Box, share: float = 1.0) -> Flow:
        """In every interval, with all sites at `share` of the box. It is kept for as long as the box is."""
        flows = self._flows.setdefault(box, {})
        if share not in flows:
            flows[share] = self.flow(self.intervals, box.at(self.intervals, share))
        return flows[share]

    @cached_property
    def _flows(self) -> WeakKeyDictionary[Box, dict[float, Flow]]:
        return WeakKeyDictionary()

    @cached_property
    def own_excess(self) -> np.ndarray:
        """Intervals by limits, with every site idle."""
        flow = self.flow(self.intervals, np.zeros(self.shape))
        if not flow.solved.all():
            raise ConvergenceError(
                f"{self.timeline.label(int(flow.solved.argmin()))}: the power flow of the feeder's own load has no "
                "solution, before any participant is added; check the loads' units and load_scale"
            )
        return flow.excess

    @cached_property
    def own_violations(self) -> np.ndarray:
        return self.own_excess > self._tolerated

    @property
    def _tolerated(self) -> np.ndarray:
        tolerance = self.feeder.tolerance
        return np.where(self.radial.limits.on_voltage, tolerance.voltage_pu, tolerance.loading_percent / 100)

    @cached_property
    def allowance(self) -> np.ndarray:
        """Intervals by limits: the excess that a market may cause. It need not mend what is no violation without it."""
        aim = -ACCURACY - self.margin
        # A feeder that idles right on a limit gets a sliver of room, since a solver cannot work inside a single point.
        sliver = np.clip(self._tolerated - self.own_excess - 2 * ACCURACY, 0, 2 * ACCURACY)
        return np.where(self.own_violations, aim, np.maximum(self.own_excess + sliver, aim))

    @cached_property
    def margin(self) -> np.ndarray:
        """Intervals by limits: how much further an error in the feeder's own load can push each."""
        limits, idle = self.radial.limits, np.zeros(self.shape)
        margin = np.zeros(self.own_excess.shape)
        if self.uncertainty is None:
            return margin
        every, forecast = (self.intervals[:, None], np.arange(len(limits))), self.flow(self.intervals, idle)
        for error in self.uncertainty.band[:, LOAD]:
            erring = self.at_points(self.timeline, 1 + error)
            self._require_room(erring, error)
            flow = erring.flow(self.intervals, idle)
            # Sites can reverse a flow, so either direction counts. A lower voltage raises their own current too.
            loading = abs(flow.end_power(*every) - forecast.end_power(*every)) / forecast.rating_mva(*every)
            loading += np.maximum(forecast.voltage / flow.voltage - 1, 0)[:, limits.node]
            margin = np.maximum(margin, np.where(limits.on_voltage, flow.excess - forecast.excess, loading))
        return MARGIN_GROWTH * margin

    def _require_room(self, erring: "Network", error: float) -> None:
        broken = erring.own_violations & ~self.own_violations
        if self.uncertainty is not None and broken.any():
            interval, limit = np.unravel_index(np.where(broken, erring.own_excess, -np.inf).argmax(), broken.shape)
            limits = self.radial.limits
            raise InfeasibleError(
                f"{self.timeline.label(int(interval))}: a confidence of {100 * self.uncertainty.confidence:g} % must "
                f"cover an error of {100 * error:+.1f} % in the feeder's own load, and that alone breaks "
                f"{limits.name(int(limit))} ({limits.reading(int(limit), erring.own_excess[interval, limit])}). "
                "No envelope can be safe there. Lower uncertainty.confidence, or check load_scale and the limits."
            )
