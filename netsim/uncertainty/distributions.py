"""Distributions of a relative forecast error, and their fit to observed errors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

MOST_FITTED_POINTS = 2000
# Beyond these, the shape no longer changes and the other two parameters only drift.
BETA_RANGE = (1e-2, 1e3)


class Distribution(ABC):
    @abstractmethod
    def cdf(self, error: ArrayLike) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, probability: ArrayLike) -> np.ndarray: ...

    @classmethod
    @abstractmethod
    def fit(cls, errors: np.ndarray) -> "Distribution":
        """`errors` are finite, and not all the same."""

    @property
    def parameters(self) -> dict[str, float]:
        return dict(vars(self))


@dataclass(frozen=True)
class Versatile(Distribution):
    """F(x) = (1 + exp(-delta (x - gamma)))^-beta. A `beta` above 1 skews it to the right."""

    delta: float
    beta: float
    gamma: float

    def cdf(self, error: ArrayLike) -> np.ndarray:
        return np.exp(self.beta * special.log_expit(self.delta * (np.asarray(error) - self.gamma)))

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        # log(exp(x) - 1), in a form that a small beta does not overflow.
        exponent = -np.log(probability) / self.beta
        return self.gamma - (exponent + np.log(-np.expm1(-exponent))) / self.delta

    @classmethod
    def fit(cls, errors: np.ndarray) -> "Versatile":
        """Least squares on the distribution function, starting from the logistic of the same spread."""
        count = min(len(errors), MOST_FITTED_POINTS)
        levels = (np.arange(count) + 0.5) / count
        points = np.quantile(errors, levels, method="hazen")
        centre = np.median(errors)
        spread = np.subtract(*np.quantile(errors, [0.75, 0.25])) or errors.std()

        def scaled(guess: np.ndarray) -> "Versatile":
            return cls(float(np.exp(guess[0]) / spread), float(np.exp(guess[1])), float(centre + spread * guess[2]))

        bounds = np.array([(-10, 10), np.log(BETA_RANGE), (-np.inf, np.inf)]).T
        return scaled(optimize.least_squares(lambda x: scaled(x).cdf(points) - levels, [0.8, 0, 0], bounds=bounds).x)


@dataclass(frozen=True)
class Gaussian(Distribution):
    mean: float
    std: float

    def cdf(self, error: ArrayLike) -> np.ndarray:
        return special.ndtr((np.asarray(error) - self.mean) / self.std)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        return self.mean + self.std * special.ndtri(probability)

    @classmethod
    def fit(cls, errors: np.ndarray) -> "Gaussian":
        return cls(float(errors.mean()), float(errors.std(ddof=1)))


@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    ordered: np.ndarray

    def cdf(self, error: ArrayLike) -> np.ndarray:
        return np.searchsorted(self.ordered, np.asarray(error), side="right") / len(self.ordered)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        # At these positions, a new error falls below a quantile with just its probability.
        return np.quantile(self.ordered, np.asarray(probability), method="weibull")

    @classmethod
    def fit(cls, errors: np.ndarray) -> "Empirical":
        return cls(np.sort(errors))

    @property
    def parameters(self) -> dict[str, float]:
        return {}


DISTRIBUTIONS: dict[str, type[Distribution]] = {"versatile": Versatile, "gaussian": Gaussian, "empirical": Empirical}
