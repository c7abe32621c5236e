"""The forecast errors of a case, and the confidence at which it must withstand them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from netsim.errors import InputError
from netsim.uncertainty.distributions import Distribution, Empirical

SOURCES = ("load", "pv", "wind")
LOAD = SOURCES.index("load")
# As a share of a high forecast. Dividing by less, as at dawn, gives huge ratios of next to no power.
SMALLEST_FORECAST = 0.05
FEWEST_OBSERVATIONS = 30


def relative_errors(forecast: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Outcome over forecast, less one. NaN where either is missing or the forecast is too small to divide by."""
    positive = forecast[forecast > 0]
    usable = forecast > SMALLEST_FORECAST * (np.quantile(positive, 0.99) if len(positive) else 0)
    return np.divide(np.maximum(actual, 0), forecast, out=np.full(len(forecast), np.nan), where=usable) - 1


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """One relative error per source, shared by all that follow it. A source with no distribution is certain.

    `fits` holds every distribution to report, by source and name. `history` and `test` are observed errors, with a
    column for each of `SOURCES` and NaN where there is none.
    """

    distributions: Mapping[str, Distribution]
    confidence: float = 0.95
    fits: Mapping[str, Mapping[str, Distribution]] = field(default_factory=dict)
    history: np.ndarray | None = None
    test: np.ndarray | None = None
    samples: int = 1000
    seed: int = 0

    @property
    def promised_rate(self) -> float:
        return round(1 - self.confidence, 12)

    @property
    def modelled(self) -> np.ndarray:
        return np.array([source in self.distributions for source in SOURCES])

    @property
    def drawn_from(self) -> str:
        return "test" if self.test is not None else "history" if self.history is not None else "distributions"

    @cached_property
    def band(self) -> np.ndarray:
        """The lowest and the highest error to withstand, by sources. It always holds the forecast itself."""
        band = np.zeros((2, len(SOURCES)))
        for source, distribution in self.distributions.items():
            band[:, SOURCES.index(source)] = distribution.quantile(self._levels)
        return np.array([np.clip(band[0], -1, 0), np.maximum(band[1], 0)])

    def draw(self, active: np.ndarray) -> np.ndarray:
        """Samples by sources, zero except for the `active` ones. Observed errors stay together as they occurred."""
        rng, active = np.random.default_rng(self.seed), active & self.modelled
        errors = np.zeros((self.samples, len(SOURCES)))
        for source, distribution in self.distributions.items():
            levels = np.random.default_rng([self.seed, SOURCES.index(source)]).uniform(1e-12, 1, self.samples)
            errors[:, SOURCES.index(source)] = np.maximum(distribution.quantile(levels), -1)
        if (observed := self.history if self.test is None else self.test) is not None:
            seen = np.isfinite(observed).any(axis=0)
            rows = np.flatnonzero(np.isfinite(observed[:, active & seen]).all(axis=1))
            if len(rows) < FEWEST_OBSERVATIONS:
                names = " and ".join(np.array(SOURCES)[active & seen])
                raise InputError(
                    f"uncertainty.{self.drawn_from}: only {len(rows)} rows give the errors of {names} together; "
                    f"the out-of-sample test needs {FEWEST_OBSERVATIONS}"
                )
            # No row is used twice, which would overstate the evidence.
            rows = rng.permutation(rows)[: self.samples]
            errors = np.where(seen, observed[rows], errors[: len(rows)])
        return np.where(active, errors, 0.0)

    def fit_table(self) -> pd.DataFrame:
        """A row per source and distribution: its band, and how well it matches the observed errors."""
        rows = []
        for source, used in self.distributions.items():
            for name, fit in self.fits.get(source, {type(used).__name__.lower(): used}).items():
                low, high = fit.quantile(self._levels)
                row = {"source": source, "distribution": name, "used": fit is used, "low": low, "high": high}
                for label, observed in (("history", self.history), ("test", self.test)):
                    if observed is not None:
                        row |= _quality(label, fit, observed[:, SOURCES.index(source)], low, high)
                rows.append(row | fit.parameters)
        return pd.DataFrame(rows)

    @property
    def _levels(self) -> np.ndarray:
        return np.array([self.promised_rate / 2, 1 - self.promised_rate / 2])


def _quality(label: str, fit: Distribution, errors: np.ndarray, low: float, high: float) -> dict[str, float]:
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return {}
    gap = fit.cdf(errors) - Empirical.fit(errors).cdf(errors)
    return {
        f"{label}_rows": len(errors),
        f"{label}_cdf_rmse": float(np.sqrt(np.mean(gap**2))),
        f"{label}_below_percent": 100 * float(np.mean(errors < low)),
        f"{label}_above_percent": 100 * float(np.mean(errors > high)),
    }
