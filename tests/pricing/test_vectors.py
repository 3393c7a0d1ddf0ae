"""The copula's inner functions, a vector at a time, against numpy and scipy."""

import numba
import numpy as np
from pytest import approx
from scipy.stats import norm

from backtest.pricing import vectors
from backtest.pricing.copula.normal import EDGE, cdf_and_pdf, exp
from backtest.pricing.vectors import LANES, load, store


@numba.njit
def _exp_cdf_and_pdf(points):
    found = np.empty((3, len(points)))
    for first in range(0, len(points), LANES):
        cdf, pdf = cdf_and_pdf(load(points, first))
        store(found, (0, first), exp(load(points, first)))
        store(found, (1, first), cdf)
        store(found, (2, first), pdf)
    return found


def test_the_exponential_is_good_to_rounding():
    points = np.linspace(-700, 700, 1000 * LANES)
    assert _exp_cdf_and_pdf(points)[0] == approx(np.exp(points), rel=1e-15, abs=0)


def test_the_normal_law_holds_between_its_tabulated_points_and_is_flat_beyond_them():
    points = np.linspace(-12, 12, 10_000 * LANES)
    _, cdf, pdf = _exp_cdf_and_pdf(points)
    inside = np.clip(points, -EDGE, EDGE)
    # Taylor's remainders at half a step, where the density's fourth derivative is greatest.
    reach, derivative = 1 / 256, 3 * norm.pdf(0)
    assert np.abs(cdf - norm.cdf(inside)).max() < derivative * reach**5 / 120 + 1e-15
    assert np.abs(pdf - norm.pdf(inside)).max() < derivative * reach**4 / 24 + 1e-15


def test_each_lane_keeps_to_itself_until_they_are_folded():
    @numba.njit
    def worked(numbers, table):
        given = load(numbers, 0)
        entries = vectors.gather(table, 7 - vectors.lane_numbers())
        result = vectors.lesser(2 / given - entries, vectors.floor(given) * 3)
        store(numbers, 0, result)
        return vectors.sum_of_lanes(result), vectors.greatest_lane(result)

    numbers = np.array([0.25, -1.5, 2.0, 4.5, -0.5, 8.0, 1.0, 3.5])
    table = np.arange(8.0) ** 2 - 9
    expected = np.minimum(2 / numbers - table[::-1], np.floor(numbers) * 3)
    assert worked(numbers, table) == approx((expected.sum(), expected.max()))
    assert numbers == approx(expected)
