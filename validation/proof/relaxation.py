"""A circuit with no inverters whose box holds all that the inverters of another can do.

While its voltage v lies in a known range, an inverter's reactive power is written as

    q = k (v - the middle of the range) + h

for any slope k. The first part is a law of the circuit, and h a further coordinate. With the site's active power, h
lies in a polygon that holds every output of the plant, every v in the range, and the inverter on or off. A power factor
needs no slope, and then the polygon's vertices are real points. An inverter on several ports gets no slope either,
since a law of the circuit follows one port alone.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from validation.circuit.inverters import LEAST_MW, Inverters
from validation.circuit.laws import Laws, Plants, PortPower
from validation.circuit.ports import Directions, PortModel
from validation.proof.polygons import Polygons

# The headroom is no straight line in the output, so it is bounded in so many steps.
HEADROOM_STEPS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopedModel(PortModel):
    """A steep law would make the plain iteration swing, so each step is corrected for what it feeds back.

    `shares` and `mean` are as in `Inverters`, for those that have a `slope`.
    """

    shares: sparse.csr_array
    mean: sparse.csr_array
    slope: np.ndarray

    @property
    def is_steep(self) -> bool:
        return True

    def corrected(self, before: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        to_pu, correction = self._feedback
        return voltage + ((voltage - before) @ to_pu).real @ correction

    @cached_property
    def _feedback(self) -> tuple[np.ndarray, np.ndarray]:
        """A change of the ports' voltages, times the first, is one of the inverters'. The second corrects for that."""
        voltage = self.open_voltage
        to_pu = (self.mean.toarray() * voltage.conj() / np.abs(voltage)).T
        per_pu = self.network.rise((1j * self.slope[:, None] * self.shares.toarray() / voltage).conj())
        return to_pu, np.linalg.solve(np.eye(len(self.slope)) - (per_pu @ to_pu).real, per_pu)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """After the coordinates of the real box come each inverter's h, and the cut of each of the feeder's own plants."""

    model: PortModel
    low: np.ndarray
    high: np.ndarray
    polygons: Polygons
    slope: np.ndarray = field(default_factory=lambda: np.zeros(0))
    middle_pu: np.ndarray = field(default_factory=lambda: np.zeros(0))


class InverterRanges:
    """All that the inverters of a model can do in a box, while their voltages lie from `floor` to `ceiling`."""

    def __init__(
        self, model: PortModel, low: np.ndarray, high: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
    ) -> None:
        assert model.inverters
        self._model = model
        self._inverters: Inverters = model.inverters
        self._low, self._high = low, high
        self._floor, self._ceiling = floor, ceiling
        self._sites = slice(len(self._inverters.sites))
        self._own = slice(self._sites.stop, None)
        curves = [[pu for pu, _ in each.volt_var] or [1.0] for each in self._inverters.laws.inverters]
        knees = np.array([np.resize(each, max(map(len, curves))) for each in curves]).T
        # Between these voltages, every curve is straight.
        self._vm_pu = np.vstack([floor, np.clip(knees, floor, ceiling), ceiling])

    def slope_above(self, plants: Plants, vm_pu: np.ndarray) -> np.ndarray:
        """Return the slope of the line above each plant's curve that is lowest at this voltage."""
        return self._tightest(plants.added(self._vm_pu).imag, vm_pu, 1)

    def slope_below(self) -> np.ndarray:
        """Return the slope of the line below all that each inverter can do, which is highest in the middle."""
        least = np.hstack([self._of_sites[1].min(axis=(0, 1)), self._of_own[0].min(axis=0)])
        return self._tightest(least, (self._floor + self._ceiling) / 2, -1)

    def relaxed(self, slope: np.ndarray) -> Relaxation:
        inverters = self._inverters
        middle = (self._floor + self._ceiling) / 2
        line = slope * (self._vm_pu - middle)
        p_mw, site_mvar = self._of_sites
        own_mvar, least_cut_mw, most_cut_mw = self._of_own
        site_h, own_h = site_mvar - line[:, self._sites], own_mvar - line[:, self._own]
        ends = np.vstack([site_h.min(axis=(0, 2)), site_h.max(axis=(0, 2))])
        pairs = np.c_[inverters.sites, len(self._low) + np.arange(len(inverters.sites))]
        polygons = Polygons.around(pairs, np.stack([np.tile(p_mw, (2, 1)).T, ends.T], axis=2))
        low = np.r_[self._low, np.zeros(len(pairs)), own_h.min(axis=(0, 1)), least_cut_mw]
        high = np.r_[self._high, np.zeros(len(pairs)), own_h.max(axis=(0, 1)), most_cut_mw]
        # What the plants do is now in h, so their own coordinates have nothing left to say.
        high[inverters.plant_coordinates] = low[inverters.plant_coordinates]
        return Relaxation(self._sloped(slope, middle), *polygons.bounded(low, high), polygons, slope, middle)

    @cached_property
    def _of_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Return active powers by sites, and the reactive power by the plants' states, those powers and the voltages.

        Volt-watt only moves a site to a lower power, at which its plant could have stood anyway.
        """
        inverters = self._inverters
        laws = inverters.of_sites
        size, draw, feed = laws.size_mva, laws.most_draw_mw, laws.most_feed_mw
        low, high = self._low[inverters.sites], self._high[inverters.sites]
        allowed_mw = size * laws.volt_watt.at(self._ceiling[self._sites])
        low = low - np.maximum(np.clip(low - feed, 0, size) - allowed_mw, 0)
        # A site that exports more than its plant and other devices can give keeps that surplus when the plant is cut.
        feed = np.where(allowed_mw < size, np.maximum(feed, high - size), feed)
        knees = [low, high, np.full(len(laws), LEAST_MW), -draw, feed, size - draw, size + feed]
        if laws.var_of_headroom.any():
            knees += [*np.linspace(np.maximum(low, -draw), np.minimum(high, size + feed), HEADROOM_STEPS + 1)]
        p_mw = np.sort(np.clip(knees, low, high), axis=0)
        least, most = np.clip(p_mw - feed, 0, size), np.clip(p_mw + draw, 0, size)
        output_mw = np.array([least, least, most])
        is_on = np.ones(output_mw.shape, bool)
        is_on[0] = p_mw > LEAST_MW
        if laws.var_of_headroom.any():
            # Each power also takes the outputs of its neighbours, which covers the headroom between them.
            rows = np.arange(len(p_mw))
            beside = [least[np.maximum(rows - 1, 0)], most[np.minimum(rows + 1, rows[-1])]]
            output_mw = np.vstack([output_mw, np.where(laws.var_of_headroom, beside, least)])
            is_on = np.vstack([is_on, is_on[1:]])
        plants = Plants(laws, output_mw[:, :, None], np.zeros(1), is_on[:, :, None], np.zeros(len(laws), bool))
        return p_mw, plants.added(self._vm_pu[:, self._sites]).imag

    @cached_property
    def _of_own(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the reactive power by the plants' states and the voltages, and the least and the most that is cut.

        Of a power factor it holds only that of the forecast. The deviation and the cut bring their own.
        """
        laws = self._inverters.of_own
        vm_pu = self._vm_pu[:, self._own]
        least, most = (
            self._forecast_mw * np.maximum(1 + self._inverters.deviations @ end, 0) for end in (self._low, self._high)
        )
        every = np.ones(len(laws), bool)
        most_cut_mw = -Plants(laws, most, most, every, every).added(vm_pu).real.min(axis=0)
        highest_share = np.minimum(laws.volt_watt.at(vm_pu[0]), (1 + laws.mvar_per_mw**2) ** -0.5)
        least_cut_mw = np.minimum(np.maximum(least - laws.size_mva * highest_share, 0), most_cut_mw)
        lowest_mw = np.maximum(least - most_cut_mw, 0)
        output_mw = np.where(laws.var_of_headroom, [lowest_mw, lowest_mw, most], self._forecast_mw)
        is_on = np.array([least, most, most]) > LEAST_MW
        plants = Plants(laws, output_mw[:, None], np.zeros(1), is_on[:, None], ~every)
        return plants.added(vm_pu).imag, least_cut_mw, most_cut_mw

    @cached_property
    def _forecast_mw(self) -> np.ndarray:
        return np.maximum(self._model.own_output_mw[0], 0)

    def _tightest(self, q_mvar: np.ndarray, at_pu: np.ndarray, side: int) -> np.ndarray:
        """The best line goes through two of the points. Of lines that are as good, the flattest is taken."""
        vm_pu = self._vm_pu
        run = (vm_pu[:, None] - vm_pu).reshape(-1, len(at_pu))
        rise = (q_mvar[:, None] - q_mvar).reshape(run.shape)
        slopes = np.minimum(rise / np.where(run > 1e-6, run, np.inf), 0)
        heights = (side * (q_mvar + slopes[:, None] * (at_pu - vm_pu))).max(axis=1)
        slope = slopes[(heights - 1e-6 * slopes).argmin(axis=0), np.arange(len(at_pu))]
        return np.where(np.diff(self._inverters.shares.indptr) == 1, slope, 0.0)

    def _sloped(self, slope: np.ndarray, middle: np.ndarray) -> PortModel:
        model, inverters = self._model, self._inverters
        at_ports = inverters.shares.T.tocsr()
        own_ports, own_ratio = at_ports[:, self._own], inverters.of_own.mvar_per_mw
        deviating = (own_ports * (1j * own_ratio * self._forecast_mw)) @ inverters.deviations
        columns = [model.directions.constant + deviating, 1j * at_ports, own_ports * (-1 - 1j * own_ratio)]
        constant = sparse.hstack(columns, format="csr")
        sloping = np.flatnonzero(slope)
        varying = model.directions.varying.copy()
        varying.resize((varying.shape[0] + len(sloping), constant.shape[1]))
        source = np.pad(model.directions.source, ((0, 0), (0, constant.shape[1] - len(self._low))))
        plain = replace(model, directions=Directions(constant, varying, source), inverters=None)
        if not len(sloping):
            return plain

        laws, shares, mean = model.own.laws, inverters.shares[sloping], inverters.mean[sloping]
        pieces = np.zeros((len(sloping), *laws.pieces.shape[1:]))
        pieces[..., 0], pieces[..., 1] = -middle[sloping, None], 1
        laws = Laws(
            np.r_[laws.port, mean.indices],
            laws.port_count,
            np.r_[laws.rated, 1 / mean.data],
            np.pad(laws.knees, ((0, len(sloping)), (0, 0))),
            np.vstack([laws.pieces, pieces]),
            None if laws.powers is None else np.pad(laws.powers, ((0, len(sloping)), (0, 0))),
        )
        nominal = np.hstack([model.own.varying[:1], [1j * slope[sloping] * shares.data]])
        circuit = model.network, model.quantities, plain.directions, model.open_state, model.source_state
        own = PortPower(laws, model.own.constant[:1], nominal)
        return SlopedModel(*circuit, own, shares=shares, mean=mean, slope=slope[sloping])
