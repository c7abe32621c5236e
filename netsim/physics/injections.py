"""The injection law: the power that enters the network as a function of voltage. Every physics reads it from here.

Power enters at *places*, which are the nodes of a balanced network and the ports of an unbalanced one. Where the
voltage is V, of magnitude v, the injection is

    s(v) = the sites' power + the sum over terms of  forecast * (1 + deviation) * curve(v / nominal)
           + what inverters add

A *passive element* is a load or plant of the feeder's own. It has a *term* for each of its phases and curves.
An inverter may measure several places and is too steep for a plain iteration, so `inverters.py` has its part.
Slopes leave it out: a physics lets the inverters `follow` each step and adds their `Feedback` to its adjoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.inverters import Inverter
from netsim.physics.inverters import InverterLaw, Inverters, Plants

EVERY = slice(None)


class Curve(Protocol):
    """The share of its nominal power that a term gives at a voltage in pu, and the derivative of that share.

    Terms whose curves are equal are evaluated together.
    """

    def share(self, pu: np.ndarray) -> np.ndarray: ...

    def slope(self, pu: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class LoadCurve:
    """Between `lowest` and `highest`, power is in proportion to voltage to the `exponent`.

    Outside that range the curve is OpenDSS's. Above it the element is an impedance. Below it the current falls in a
    straight line to that of the nominal impedance, which it meets at `collapse`.
    """

    exponent: float = 0
    lowest: float = 0.0
    highest: float = np.inf
    collapse: float = 0.0

    def share(self, pu: np.ndarray) -> np.ndarray:
        within = np.minimum(pu, self.highest)
        share = within * within * within if self.exponent == 3 else within**self.exponent
        if self.highest < np.inf:
            share *= (pu / within) ** 2
        if (below := pu < self.lowest).any():
            share[below] = pu[below] * self._low_current(pu[below])[0]
        return share

    def slope(self, pu: np.ndarray) -> np.ndarray:
        slope = np.where(pu > self.highest, 2, self.exponent) * self.share(pu) / pu
        if (below := pu < self.lowest).any():
            current, rise = self._low_current(pu[below])
            slope[below] = current + pu[below] * rise
        return slope

    def _low_current(self, pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the current below `lowest`, and its derivative."""
        rise = (self.lowest ** (self.exponent - 1) - self.collapse) / max(self.lowest - self.collapse, 1e-9)
        rise = np.where(pu > self.collapse, rise, 1.0)
        return self.collapse + rise * (pu - self.collapse), rise


CONSTANT_POWER = LoadCurve()


class Terms(NamedTuple):
    """The terms of the passive elements, as a converter finds them.

    `table` has a row for each: the name of its `element`, its `place`, its `curve`, the `nominal` voltage in the
    physics' own unit, and whether it is `scaled` with the feeder's load. `mva` is rows of the profiles by terms.
    The further columns `inverter` and `stays_on` give an element's settings, and whether it acts with no output.
    """

    table: pd.DataFrame
    mva: np.ndarray

    @classmethod
    def joined(cls, parts: list["Terms"]) -> "Terms":
        return cls(pd.concat([part.table for part in parts], ignore_index=True), np.hstack([p.mva for p in parts]))

    def kept(self, chosen: np.ndarray) -> "Terms":
        return Terms(self.table[chosen], self.mva[:, chosen])

    def assign(self, **columns: object) -> "Terms":
        return Terms(self.table.assign(**columns), self.mva)


class InjectionLaw:
    """All that injects on one feeder. `of_sites` is sites by places: the share of a site's power at each.

    `site_inverters` has an entry for each site, or none at all. `base` is 1 pu of its bus at each place.
    """

    def __init__(
        self,
        terms: Terms,
        of_sites: sparse.csr_array,
        site_inverters: Sequence[Inverter | None] = (),
        base: np.ndarray | None = None,
    ) -> None:
        terms = _without_replaced_mvar(terms)
        table = terms.table
        self.of_sites = of_sites
        self.terms = terms
        self.place = table.place.to_numpy(int)
        self.nominal = table.nominal.to_numpy(float)
        self.scaled = table.scaled.to_numpy(bool)
        self.element, self.elements = pd.factorize(table.element)
        self.to_elements = sparse.eye_array(len(self.elements), format="csr")[self.element]
        self.to_places = sparse.eye_array(of_sites.shape[1], format="csr")[self.place]
        # Most terms have a constant power, so they are summed once and not at every step of a power flow.
        self.scaled_mva = (terms.mva * self.scaled) @ self.to_places
        self.unscaled_mva = (terms.mva * ~self.scaled) @ self.to_places
        number, curves = pd.factorize(table.curve)
        following = {curve: np.flatnonzero(number == at) for at, curve in enumerate(curves) if curve != CONSTANT_POWER}
        self._curves: list[Curve] = list(following)
        self._ends = np.cumsum([len(each) for each in following.values()], dtype=int)
        # The terms that follow the voltage, curve by curve.
        self.varying = np.concatenate([np.zeros(0, int), *following.values()])
        self.varying_to_places = self.to_places[self.varying]
        self.inverters = self._inverter_law(site_inverters, np.ones(of_sites.shape[1]) if base is None else base)

    def _inverter_law(self, site_inverters: Sequence[Inverter | None], base: np.ndarray) -> InverterLaw | None:
        table = self.terms.table
        sites = np.flatnonzero([each is not None for each in site_inverters])
        self.inverter_terms = own = np.flatnonzero(_has_inverter(table))
        if not len(sites) + len(own):
            return None
        # The passive elements that have an inverter, and for each of their terms a one at its inverter.
        self.inverter_elements, first, number = np.unique(self.element[own], return_index=True, return_inverse=True)
        self.to_inverters = sparse.eye_array(len(first), format="csr")[number]
        self.stays_on = np.array([table.stays_on.iloc[term] for term in own[first]], bool)
        wired = (self.to_inverters.T @ self.to_places[own] > 0) * 1.0
        to_places = sparse.vstack([self.of_sites[sites], wired / wired.sum(axis=1)[:, None]], format="csr")
        settings = [*filter(None, site_inverters), *(table.inverter.iloc[term] for term in own[first])]
        return InverterLaw(settings, sites, sparse.csr_array(to_places), base)

    def shares(self, pu: np.ndarray) -> np.ndarray:
        """Evaluate the curves. Both arrays are points by varying terms."""
        return np.hstack([curve.share(pu[:, terms]) for curve, terms in self._runs])

    def slopes(self, pu: np.ndarray) -> np.ndarray:
        return np.hstack([curve.slope(pu[:, terms]) for curve, terms in self._runs])

    @cached_property
    def _runs(self) -> list[tuple[Curve, slice]]:
        return list(zip(self._curves, map(slice, np.r_[0, self._ends], self._ends), strict=False))


def _has_inverter(table: pd.DataFrame) -> np.ndarray:
    return table.inverter.notna().to_numpy() if "inverter" in table else np.zeros(len(table), bool)


def _without_replaced_mvar(terms: Terms) -> Terms:
    """Volt-var or a fixed power factor takes the place of the reactive power that is stated for a plant."""
    if not (replaced := _has_inverter(terms.table).copy()).any():
        return terms
    replaced[replaced] = [each.sets_reactive_power for each in terms.table.inverter[replaced]]
    return Terms(terms.table, np.where(replaced, terms.mva.real, terms.mva))


class Injections:
    """The law at some operating points. Arrays are points by places, for all points or for those given as `points`.

    `passive` is points by passive elements, or has no columns. A physics that has referred its transformers away gives
    the `ratio` of each place's real voltage to its own. A model that is not `with_curves` leaves out the inverters'.
    """

    def __init__(
        self,
        law: InjectionLaw,
        conditions: Conditions,
        site_mva: np.ndarray,
        passive: np.ndarray,
        plants: Plants | None,
        with_curves: bool,
        ratio: np.ndarray | None = None,
    ) -> None:
        self._law = law
        self._conditions = conditions
        self._nominal_mva = np.asarray(site_mva @ law.of_sites, complex)
        self._nominal_mva += conditions.load_scale[:, None] * law.scaled_mva[conditions.row]
        self._nominal_mva += law.unscaled_mva[conditions.row]
        self._varying_mva = self._forecast_mva(EVERY, law.varying)
        if passive.size:
            self._nominal_mva += (self._forecast_mva(EVERY, EVERY) * passive[:, law.element]) @ law.to_places
            self._varying_mva *= 1 + passive[:, law.element[law.varying]]
        self._place = law.place[law.varying]
        per_volt = (1 if ratio is None else ratio[..., self._place]) / law.nominal[law.varying]
        self._per_volt = np.broadcast_to(per_volt, self._varying_mva.shape)
        self.follow_voltage = len(law.varying) > 0
        self._ratio = ratio
        self._every = np.arange(len(conditions))
        self.inverters = None
        if law.inverters is not None:
            plants = plants or Plants.exporting(site_mva)
            self.inverters = self._inverters(law.inverters, plants, passive, with_curves)
            self._places = np.unique(law.inverters.to_places.indices)
            self._to_own_places = law.inverters.to_places[:, self._places].T.tocsr()
            self._without_inverters = self._nominal_mva[:, self._places]
            self._add_inverters(self._every)
        self.must_settle = self.inverters is not None and self.inverters.follow_voltage

    def follow(self, phasor: np.ndarray, points: slice | np.ndarray = EVERY) -> np.ndarray | float:
        """Let the inverters respond to these voltages. Return how far each point's were from them, in pu."""
        if self.inverters is None or not self.must_settle:
            return 0.0
        points = self._every[points]
        distance = self.inverters.follow(self.measured_by(self.inverters.law, abs(phasor), points), points)
        self._add_inverters(points)
        return distance

    def restart(self, points: np.ndarray) -> None:
        """Undo all that these points' inverters have followed."""
        if self.inverters is not None:
            self.inverters.restart(points)
            self._add_inverters(points)

    def measured_by(self, inverters: InverterLaw, voltage: np.ndarray, points: slice | np.ndarray) -> np.ndarray:
        """Return points by inverters, in pu, for magnitudes at the places."""
        return np.asarray(inverters.per_volt @ self._times_ratio(voltage, points).T).T

    def feedback(self, phasor: np.ndarray, points: slice | np.ndarray) -> "Feedback | None":
        """`phasor` has a row for each of `points`."""
        if self.inverters is None or not self.must_settle:
            return None
        return Feedback(self.inverters, self._every[points], self._times_ratio(phasor.conj() / abs(phasor), points))

    def mva(self, voltage: np.ndarray, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """Return s(v) for magnitudes of voltage. The caller must not change the result."""
        if not self.follow_voltage or not (beyond := self._law.shares(self._pu(voltage, points)) - 1).any():
            return self._nominal_mva[points]
        return self._nominal_mva[points] + (self._varying_mva[points] * beyond) @ self._law.varying_to_places

    def slope(self, voltage: np.ndarray, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """Return ds/dv."""
        if not self.follow_voltage:
            return np.zeros_like(self._nominal_mva[points])
        slopes = self._law.slopes(self._pu(voltage, points)) * self._per_volt[points]
        return (self._varying_mva[points] * slopes) @ self._law.varying_to_places

    def admittance(self, phasor: np.ndarray, points: slice | np.ndarray = EVERY) -> np.ndarray:
        """Return the admittance that would draw the same current at this voltage: -conj(s) / v^2."""
        squared = phasor.real**2 + phasor.imag**2
        varies = self.follow_voltage or self.must_settle
        power = self.mva(np.sqrt(squared), points).conj() if varies else self._conjugate_mva[points]
        # Dividing by a real number is several times quicker than by a complex one.
        return power * (-1 / squared)

    def current_slopes(self, phasor: np.ndarray, points: slice | np.ndarray = EVERY) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b, such that the current drawn changes by a dV + b conj(dV)."""
        voltage = abs(phasor)
        turn = (phasor * (1 / voltage)) ** 2
        direct = -self.slope(voltage, points).conj() / (2 * voltage) if self.follow_voltage else np.zeros(1)
        return direct, (direct - self.admittance(phasor, points)) * turn

    def passive_sensitivities(self, at_places: np.ndarray, voltage: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Turn sensitivities to the power at each place into those to each passive element's deviation."""
        law = self._law
        power = self._forecast_mva(points, EVERY)
        if self.follow_voltage:
            power[:, law.varying] *= law.shares(self._pu(voltage, points))
        found = (at_places[:, law.place].conj() * power).real @ law.to_elements
        if (inverters := self.inverters) is not None:
            per_output = inverters.sensitivities(at_places @ inverters.law.to_places.T, points)[0]
            found[:, law.inverter_elements] += per_output[:, len(inverters.law.sites) :] * self._passive_mw(points)
        return found

    def plant_sensitivities(self, at_places: np.ndarray, points: np.ndarray) -> Plants:
        """Turn sensitivities to the power at each place into those to what each site's plant does."""
        found = np.zeros((2, len(points), self._law.of_sites.shape[0]))
        if (inverters := self.inverters) is not None:
            sites = inverters.law.sites
            by_inverter = inverters.sensitivities(at_places @ inverters.law.to_places.T, points)
            found[:, :, sites] = np.array(by_inverter)[:, :, : len(sites)]
        return Plants(found[0], found[1])

    def most_output_mw(self) -> np.ndarray:
        """Return points by sites: the most that each inverter can deliver at its voltage, or infinity with none."""
        most_mw = np.full((len(self._every), self._law.of_sites.shape[0]), np.inf)
        if (inverters := self.inverters) is not None:
            sites = inverters.law.sites
            most_mw[:, sites] = inverters.most_mw(inverters.measured_pu)[:, : len(sites)]
        return most_mw

    def _inverters(self, inverters: InverterLaw, plants: Plants, passive: np.ndarray, with_curves: bool) -> Inverters:
        law = self._law
        passive_mw = self._passive_mw(EVERY) * (1 + passive[:, law.inverter_elements] if passive.size else 1)
        output_mw = np.hstack([plants.output_mw[:, inverters.sites], passive_mw])
        running = np.hstack([plants.running[:, inverters.sites], (passive_mw != 0) | law.stays_on])
        cuts = plants.with_cuts | (np.arange(len(inverters)) >= len(inverters.sites))
        return Inverters(inverters, output_mw, running, cuts, with_curves)

    def _passive_mw(self, points: slice | np.ndarray) -> np.ndarray:
        """Return the forecast output of each passive element that has an inverter."""
        return np.asarray(self._forecast_mva(points, self._law.inverter_terms).real @ self._law.to_inverters)

    def _add_inverters(self, points: np.ndarray) -> None:
        assert self.inverters is not None
        added_mva = (self._to_own_places @ self.inverters.added_mva[points].T).T
        self._nominal_mva[np.ix_(points, self._places)] = self._without_inverters[points] + added_mva

    def _times_ratio(self, values: np.ndarray, points: slice | np.ndarray) -> np.ndarray:
        if self._ratio is None:
            return values
        return values * (self._ratio if self._ratio.ndim == 1 else self._ratio[points])

    @cached_property
    def _conjugate_mva(self) -> np.ndarray:
        return self._nominal_mva.conj()

    def _forecast_mva(self, points: slice | np.ndarray, terms: slice | np.ndarray) -> np.ndarray:
        conditions = self._conditions[points]
        scale = np.where(self._law.scaled[terms], conditions.load_scale[:, None], 1.0)
        return scale * self._law.terms.mva[conditions.row][:, terms]

    def _pu(self, voltage: np.ndarray, points: slice | np.ndarray) -> np.ndarray:
        return voltage.take(self._place, axis=1) * self._per_volt[points]


class Feedback:
    """What the inverters' curves add to an adjoint. A weight w on a phasor V stands for Re(w V).

    `per_phasor` is the change of each place's real voltage with its phasor, with a row for each of `points`.
    """

    def __init__(self, inverters: Inverters, points: np.ndarray, per_phasor: np.ndarray) -> None:
        self._inverters = inverters
        self._slope = inverters.slope(points)
        self._per_phasor = per_phasor
        self._per_pu = np.zeros(self._slope.shape)
        self._steps = 0

    def direct(self, at_places: np.ndarray) -> np.ndarray:
        """Return the weights on the phasors for weights on the power at each place, with no response of the network."""
        return self._on_phasors(self._on_measured(at_places))

    def step(self, at_places: np.ndarray) -> np.ndarray:
        """Return better weights on the phasors, given the sensitivities to power that the last ones led to."""
        residual = self._on_measured(at_places) - self._per_pu
        self._per_pu += self._inverters.transposed_step(self._slope, residual, self._steps)
        self._steps += 1
        return self._on_phasors(self._per_pu)

    def _on_measured(self, at_places: np.ndarray) -> np.ndarray:
        return np.asarray(((self._inverters.law.to_places @ at_places.T).T.conj() * self._slope).real)

    def _on_phasors(self, per_pu: np.ndarray) -> np.ndarray:
        return np.asarray(per_pu @ self._inverters.law.per_volt * self._per_phasor)
