"""Error distributions against scipy and the paper's table, and what errors do to plants."""

import numpy as np
import pytest
from scipy import stats

from netsim.errors import InputError
from netsim.uncertainty import Empirical, Exposure, Gaussian, Uncertainty, Versatile, relative_errors
from netsim.uncertainty.corners import Corners

TABLE_4 = [
    (Versatile(57.01, 1.0208, -0.0005), [-0.063408, 0.064127]),
    (Versatile(36.8185, 0.4657, 0.0841), [-0.131031, 0.162450]),
    (Versatile(19.5104, 4.5218, -0.1423), [-0.154185, 0.123320]),
]


@pytest.mark.parametrize(("known", "quantiles"), TABLE_4)
def test_the_papers_quantiles_reproduce_and_a_fit_finds_its_parameters(known, quantiles):
    assert known.quantile([0.025, 0.975]) == pytest.approx(quantiles, abs=1e-6)
    theirs = stats.genlogistic(c=known.beta, loc=known.gamma, scale=1 / known.delta)
    assert known.cdf([-0.2, 0, 0.1]) == pytest.approx(theirs.cdf([-0.2, 0, 0.1]))
    fit = Versatile.fit(theirs.rvs(200_000, random_state=0))
    assert (fit.delta, fit.beta) == pytest.approx((known.delta, known.beta), rel=0.06)
    assert fit.gamma == pytest.approx(known.gamma, abs=0.005)


def test_the_three_fits_to_gaussian_errors():
    errors = np.random.default_rng(0).normal(0, 0.03, 100_000)
    versatile = Versatile.fit(errors)
    assert (versatile.delta, versatile.beta) == pytest.approx((57.01, 1.0208), rel=0.05)
    for kind in (Gaussian, Empirical):
        assert kind.fit(errors).quantile([0.025, 0.975]) == pytest.approx([-0.0588, 0.0588], abs=6e-4)


def test_night_and_dawn_give_no_error():
    errors = relative_errors(np.array([0, 1, 100, 80, np.nan, 90]), np.array([3, 9, 110, -1, 5, np.nan]))
    assert errors == pytest.approx([np.nan, np.nan, 0.1, -1, np.nan, np.nan], nan_ok=True)


def test_a_plant_stays_between_nothing_and_its_size():
    uncertainty, available = Uncertainty({"pv": Gaussian(0, 0.9)}), np.array([[0.0], [0.9]])
    plant = (available, np.ones(1), np.array([1]), np.zeros((2, 1)), np.zeros(1, int), ("",))
    up, down = Exposure(uncertainty, 0 * available, *plant).reserve_need_mw()
    assert np.hstack([up, down]) == pytest.approx(np.array([[0, 0], [0.9, 0.1]]))
    curtailed = Exposure(uncertainty, 0 * available, *plant, curtailed_mw=0.8 * available)
    assert curtailed.site_errors_mw(np.array([1]), np.array([[0, -0.5, 0]])).item() == pytest.approx(-0.18)


def test_corners_hold_the_forecast_the_box_and_the_points_where_errors_cancel():
    uncertainty = Uncertainty({"load": Gaussian(0, 0.1 / 1.959964), "pv": Gaussian(0, 0.2 / 1.959964)})
    available, own_load = np.array([[0.0], [1.0]]), np.ones((2, 1))
    plant = (available, np.full(1, 2.0), np.array([1]), own_load, np.zeros(1, int), ("",))
    corners = Corners.of(Exposure(uncertainty, 0 * available, *plant))
    points = [tuple(row) for row in np.column_stack([corners.interval, 10 * corners.errors[:, :2]]).round(4)]
    assert points[:2] == [(0, 0, 0), (1, 0, 0)]
    by_day = {(1, load, pv) for load in (-1, 1) for pv in (-2, 2, load)}
    assert sorted(points[2:]) == sorted({(0, -1, 0), (0, 1, 0)} | by_day)


def test_observed_errors_are_drawn_together_and_once_each():
    load = np.linspace(-0.1, 0.1, 200)
    history = np.column_stack([load, np.where(load > 0, -load, np.nan), np.full(200, np.nan)])
    models = {"load": Gaussian(0, 1), "pv": Gaussian(0, 1), "wind": Gaussian(0.5, 1e-6)}
    by_day = Uncertainty(models, history=history).draw(np.array([True, True, True]))
    assert sorted(by_day[:, 0]) == list(load[100:])
    assert by_day[:, 1:] == pytest.approx(np.column_stack([-by_day[:, 0], np.full(100, 0.5)]), abs=1e-4)
    by_night = Uncertainty(models, history=history).draw(np.array([True, False, False]))
    assert (len(by_night), by_night[:, 1:].any()) == (200, False)
    with pytest.raises(InputError, match="only 5 rows give the errors of load and pv together"):
        Uncertainty(models, history=history[:105]).draw(np.array([True, True, False]))
