"""The rule of discrete and continuous tap controllers, on the voltages of any power flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsim.tap_changers.changers import TABLE, TapChangers

# As in pandapower. A controller that still moves after this many steps is hunting.
MOST_STEPS = 30
FIRST_STRIDE = 16
# Of the way to the middle of its band: how far an OpenDSS regulator moves at once.
STRIDE_SHARE = 0.7

Voltages = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some points and their tap positions to each controller's voltage there. NaN where there is none."""


@dataclass(frozen=True, eq=False)
class TapControl:
    """A value per controller. Controller k moves changer k, and leaves it alone between `lower_pu` and `upper_pu`.

    `lift` is the way to move for a higher voltage, and `step_pu` about what one step gives.
    A continuous controller aims at `set_pu`, which is NaN for a discrete one. Each `level` acts after those below it.
    With a `stride` above one, a controller takes up to so many steps at once, as OpenDSS's do. One that `roams` follows
    a rule that is not known here, and may stand anywhere.
    """

    bus: np.ndarray
    lower_pu: np.ndarray
    upper_pu: np.ndarray
    set_pu: np.ndarray
    lift: np.ndarray
    step_pu: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    level: np.ndarray
    stride: np.ndarray
    roams: np.ndarray

    @classmethod
    def none(cls) -> "TapControl":
        return cls(np.zeros(0, int), *[*np.zeros((9, 0)), np.zeros(0, bool)])

    @classmethod
    def of(cls, net: Any, changers: TapChangers) -> "TapControl":
        if TABLE not in net or net[TABLE].empty:
            return cls.none()
        pairs = zip(net[TABLE].itertuples(), changers.table.to_dict("records"), strict=False)
        return cls(*map(np.array, zip(*(_parameters(net, *pair) for pair in pairs), strict=True)))

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def continuous(self) -> np.ndarray:
        return np.isfinite(self.set_pu)

    @property
    def ends(self) -> np.ndarray:
        """The least and the most lift that each can give."""
        return np.sort(self.lift * [self.lowest, self.highest], axis=0)

    def settle(
        self, voltages: Voltages, points: np.ndarray, taps: np.ndarray, grain: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the taps come to rest at unrelated points, and which points hunt. Those keep their `taps`.

        With a `grain`, continuous taps move in multiples of it, so that many points share a circuit.
        """
        settled, hunting = taps.copy(), np.zeros(len(points), bool)
        for level in np.unique(self.level):
            pending = np.flatnonzero(~hunting)
            for _ in range(MOST_STEPS + 1):
                if not len(pending):
                    break
                moved = self._moved(settled[pending], voltages(points[pending], settled[pending]), level, grain)
                moving = (moved != settled[pending]).any(axis=1)
                settled[pending], pending = moved, pending[moving]
            hunting[pending] = True
        return np.where(hunting[:, None], taps, settled), hunting

    def follow(self, voltages: Voltages, planned: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Through consecutive intervals: the positions before the taps react and after, and where they hunt."""
        before, after, hunting = planned.copy(), planned.copy(), np.zeros(len(planned), bool)
        own, start, stride = slice(len(self)), 0, FIRST_STRIDE
        while len(self) and start < len(planned):
            # Taps mostly rest, so a whole stretch is solved at once, up to the first interval in which one moves.
            rows = np.arange(start, min(start + stride, len(planned)))
            before[rows, own] = after[rows, own] = after[max(start - 1, 0), own]
            moving = (self._moved(before[rows], voltages(rows, before[rows])) != before[rows]).any(axis=1)
            if moving.any():
                rows = rows[[moving.argmax()]]
                after[rows], hunting[rows] = self.settle(voltages, rows, before[rows])
            start, stride = rows[-1] + 1, FIRST_STRIDE if moving.any() else 2 * stride
        return before, after, hunting

    def reach(self, voltages: Voltages, planned: np.ndarray, probes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least and the most lift that each interval may end with, whichever of its probes the feeder visits.

        Probe p of interval t is the point `t * probes + p`. The third array marks intervals with a point that hunts.
        """
        own = slice(len(self))
        least, most, hunting = *np.zeros((2, len(planned), len(self))), np.zeros(len(planned), bool)
        ends = np.tile(self.lift * planned[0, own], (2, 1))
        narrow = ~self.continuous & (self.upper_pu - self.lower_pu < self.step_pu * self.lower_pu)
        slack = np.where(self.continuous, 0.99 * (self.upper_pu - self.lower_pu) / 2 / self.step_pu, 0)
        for interval, others in enumerate(planned):
            points = interval * probes + np.arange(probes)
            vm_pu = np.nan_to_num(voltages(points, self.placed(ends[[0] * probes], others)), nan=1.0)
            if len(self) > 1:
                # In a loop, controllers whose voltages differ drive each other further apart.
                vm_pu = np.hstack([vm_pu, vm_pu - vm_pu.mean(axis=1, keepdims=True)])
            extreme = points[np.unique([vm_pu.argmin(axis=0), vm_pu.argmax(axis=0)])]
            starts, found = ends, []
            for _ in range(1 + self.continuous.any()):
                starts = np.unique(starts, axis=0)
                taps = self.placed(starts.repeat(len(extreme), axis=0), others)
                taps, hunts = self.settle(voltages, np.tile(extreme, len(starts)), taps)
                found.append(lifts := self.lift * taps[:, own])
                hunting[interval] |= hunts.any()
                # A continuous tap that starts just inside its tolerance stays there.
                starts = np.clip([lifts.min(axis=0) - slack, lifts.max(axis=0) + slack], *ends)
            ends = np.array([np.vstack(found).min(axis=0), np.vstack(found).max(axis=0)])
            least[interval], most[interval] = ends
            # Between two positions that a band narrower than a step asks for, there is a point that neither suits.
            hunting[interval] |= (narrow & (ends[1] > ends[0])).any()
        return least, most, hunting

    def held(self, planned: np.ndarray, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the lifts that intervals may end with, the positions of the lowest and highest voltage during each."""
        first = self.lift * planned[:1, : len(self)]
        low, high = (
            pick(ends, np.vstack([first, ends[:-1]])) for pick, ends in ((np.minimum, least), (np.maximum, most))
        )
        return self.placed(low, planned), self.placed(high, planned)

    def placed(self, lifts: np.ndarray, planned: np.ndarray) -> np.ndarray:
        """Positions of all changers, with the controlled ones at these lifts."""
        others = np.broadcast_to(planned[..., len(self) :], (len(lifts), planned.shape[-1] - len(self)))
        return np.column_stack([self.lift * lifts + 0.0, others])

    def _moved(self, taps: np.ndarray, vm_pu: np.ndarray, level: float | None = None, grain: float = 0.0) -> np.ndarray:
        """After one step of every controller on this level."""
        own = taps[:, : len(self)]
        wanted = (vm_pu < self.lower_pu) * 1.0 - (vm_pu > self.upper_pu)
        to_middle = np.rint(abs(np.nan_to_num((self.lower_pu + self.upper_pu) / 2 - vm_pu)) / self.step_pu)
        wanted *= np.clip(np.floor(STRIDE_SHARE * to_middle), 1, self.stride)
        fine = (self.set_pu - vm_pu) / self.step_pu
        steps = np.where(self.continuous & (wanted != 0), np.rint(fine / grain) * grain if grain else fine, wanted)
        moved = np.clip(own + self.lift * steps, np.minimum(self.lowest, own), np.maximum(self.highest, own))
        acting = self.level == level if level is not None else True
        return np.column_stack([np.where(acting, moved, own), taps[:, len(self) :]])


def _parameters(net: Any, controller: Any, transformer: dict[str, Any]) -> tuple[Any, ...]:
    side, set_pu, step_pu = controller.side, float(controller.vm_set_pu), transformer["tap_step_percent"] / 100
    turned = np.cos(np.deg2rad(np.nan_to_num(float(transformer.get("tap_step_degree") or 0)))) < 0
    reversals = [str(transformer["tap_side"]).strip().lower() == "hv", side == "hv", step_pu < 0, turned]
    winding = "mv" if side == "mv" else "lv"
    rated, nominal = (
        [transformer[f"vn_{end}_kv"] for end in (winding, "hv")],
        [net.bus.vn_kv[transformer[f"{end}_bus"]] for end in (winding, "hv")],
    )
    continuous, bounded = np.isfinite(set_pu), bool(controller.check_tap_bounds)
    return (
        int(transformer[f"{side}_bus"]),
        set_pu / (1 + controller.tol) if continuous else float(controller.vm_lower_pu),
        set_pu / (1 - controller.tol) if continuous else float(controller.vm_upper_pu),
        set_pu,
        (-1.0) ** sum(map(bool, reversals)),
        abs(step_pu) * rated[0] / rated[1] * nominal[1] / nominal[0],
        float(transformer["tap_min"]) if bounded else -np.inf,
        float(transformer["tap_max"]) if bounded else np.inf,
        float(controller.level),
        1,
        False,
    )
