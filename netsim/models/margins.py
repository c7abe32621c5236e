"""How far each limit is moved by what no market decides. It is measured with every site idle."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from netsim.models.blocks import in_blocks
from netsim.models.box import Box, Deviations
from netsim.models.feeder_model import FeederModel
from netsim.physics import Flow, Limits, Physics

# Near a limit, losses make the same error weigh about this much more than with the sites idle.
MARGIN_GROWTH = 1.1
# A swing only chooses the limits to search, so a generous factor costs time and no room.
SWING_GROWTH = 1.25
LEFT_GROWTH = 1.5
# An interval's swing takes a power flow for each coordinate, and every rule, window and range of the taps has the same.
_KNOWN_SWINGS: WeakKeyDictionary[Physics, dict[tuple[object, ...], np.ndarray]] = WeakKeyDictionary()

Pairs = tuple[np.ndarray, np.ndarray]


def error_margin(forecast: Flow, erring: Flow) -> np.ndarray:
    """Return intervals by limits: the excess that an error in the feeder's own load may add, whatever the sites do."""
    limits = forecast.limits
    every = (np.arange(len(forecast.solved))[:, None], np.arange(len(limits)))
    power, rating = forecast.rated_power(*every)
    # Sites can reverse a flow, so either direction counts. A lower voltage raises their own current too.
    loading = abs(erring.rated_power(*every)[0] - power) / rating
    loading += np.maximum(forecast.voltage_pu / erring.voltage_pu - 1, 0)[:, limits.node]
    return MARGIN_GROWTH * np.where(limits.on_voltage, erring.excess - forecast.excess, loading)


class Swing(NamedTuple):
    """Intervals by limits: how far deviations can move each limit's voltage, and its power as a share of the limit."""

    voltage_pu: np.ndarray
    loading: np.ndarray

    @classmethod
    def of(cls, network: FeederModel, deviations: Deviations, as_in: int | None = None) -> "Swing":
        """Add up what each coordinate does by itself, on its way from nearest the forecast to its further end.

        With `as_in`, that interval stands for all.
        """
        measured = network.intervals if as_in is None else np.array([as_in])
        limits = network.limits
        least = deviations.least
        further = np.where(deviations.high - least > least - deviations.low, deviations.high, deviations.low)

        def monitored(intervals: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            flow = _idle_flow(network, deviations, intervals, values)
            return flow.monitored(np.arange(len(values))[:, None], np.arange(len(limits)))

        voltage_pu, power = monitored(measured, least[measured])

        def moved(row: int, interval: int) -> np.ndarray:
            varying = np.flatnonzero(further[interval] != least[interval])

            def block(rows: slice) -> tuple[np.ndarray, ...]:
                alone = varying[rows, None] == np.arange(least.shape[1])
                found = monitored(np.full(len(alone), interval), np.where(alone, further[interval], least[interval]))
                return (abs(np.array(found) - [[voltage_pu[row]], [power[row]]]).sum(axis=1)[None],)

            if not len(varying):
                return np.zeros((2, len(limits)))
            return in_blocks(network.physics, len(varying), block)[0].sum(axis=0)

        known = _KNOWN_SWINGS.setdefault(network.physics, {})
        conditions = network.conditions.scaled(network.load_factor)

        def recalled(row: int, interval: int) -> np.ndarray:
            inputs = (*vars(conditions).values(), network.fixed_mvar, least, further)
            key = (network.model, deviations.kind.tobytes(), *(each[interval].tobytes() for each in inputs))
            if key not in known:
                known[key] = moved(row, interval)
            return known[key]

        by_voltage, by_power = SWING_GROWTH * np.stack([recalled(*each) for each in enumerate(measured)], axis=1)
        per_mva = np.where(
            limits.on_supply, abs(limits.along), 1 / limits.rating_mva(np.arange(len(limits)), voltage_pu)
        )
        shape = (len(network.timeline), len(limits))
        return cls(np.broadcast_to(by_voltage, shape), np.broadcast_to(by_power * per_mva, shape))

    def at(self, intervals: np.ndarray) -> "Swing":
        return Swing(self.voltage_pu[intervals], self.loading[intervals])

    def likely(self, limits: Limits) -> np.ndarray:
        """Return about how much excess the deviations add, to rank limits by."""
        return np.nan_to_num(np.where(limits.on_voltage, self.voltage_pu, self.loading), nan=np.inf) / SWING_GROWTH

    def left_beyond(
        self, network: FeederModel, box: Box, intervals: np.ndarray, share: np.ndarray, pairs: Pairs, flow: Flow
    ) -> np.ndarray:
        """Bound what other deviations can add to the excess at some `pairs` of a point of `flow` and a limit.

        That is the whole swing, less the part that the point's own deviations bring about with the sites idle.
        """
        deviations = box.deviations
        assert deviations is not None
        limits = network.limits
        points, limit = pairs
        ranges = deviations[intervals]
        values = ranges.low + share[:, len(network.sites) :][:, : len(ranges.kind)] * (ranges.high - ranges.low)
        voltage_pu, power = _idle_flow(network, deviations, intervals, values).monitored(*pairs)
        times, of_point = np.unique(intervals, return_inverse=True)
        forecast = _idle_flow(network, deviations, times, deviations.least[times])
        forecast_pu, forecast_power = forecast.monitored(of_point[points], limit)
        whole_pu, whole_loading = (each[intervals[points], limit] / SWING_GROWTH for each in self)
        rise_pu = voltage_pu - forecast_pu
        carried, rating = flow.rated_power(*pairs)
        heading = np.exp(-1j * np.angle(carried))
        loaded = ((power - forecast_power) * heading).real / limits.rating_mva(limit, forecast_pu)
        # The same power takes more current at a lower voltage.
        sagging = 2 * abs(carried) / rating * np.maximum(whole_pu - abs(rise_pu), 0)
        on_rating = np.maximum(whole_loading - loaded, 0) + sagging
        left = np.where(limits.on_voltage[limit], np.maximum(whole_pu - limits.sign[limit] * rise_pu, 0), on_rating)
        return np.nan_to_num(LEFT_GROWTH * left, nan=np.inf)

    def added_to(self, limits: Limits, excess: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Bound the `chosen` limits over all deviations. Where one of those has no power flow, there is no bound."""
        voltage_pu, swing = self.voltage_pu[:, chosen], self.loading[:, chosen]
        # The same power takes more current at a lower voltage, and more again in losses.
        loading = (1 + excess + swing) / np.maximum(1 - voltage_pu, 0.1) ** 2 - 1
        most = np.where(limits.on_voltage[chosen], excess + voltage_pu, np.maximum(loading, excess + swing))
        return np.where(np.isnan(voltage_pu), np.inf, most)


def _idle_flow(network: FeederModel, deviations: Deviations, intervals: np.ndarray, values: np.ndarray) -> Flow:
    """Solve a point with the sites idle for each row of values of the deviations."""
    return network.flow(intervals, deviations.added_to(np.zeros((len(values), len(network.sites))), values)).nominal
