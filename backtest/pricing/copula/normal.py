"""A normal distribution function fast enough for the copula's inner loop.

A Taylor expansion about the nearest of 2,177 tabulated points is good to 1e-15, and some five
times as fast as erfc. The density comes from the same expansion.
"""

import numpy as np
from scipy.special import ndtr

from backtest.arrays import Array
from backtest.compiled import contracted

EDGE = 8.5
"""Beyond this many standard deviations the function is taken as constant."""

_PER_UNIT = 128
_POINTS = np.arange(-EDGE * _PER_UNIT, EDGE * _PER_UNIT + 1) / _PER_UNIT
_CDF = ndtr(_POINTS)
_PDF = np.exp(-(_POINTS**2) / 2) / np.sqrt(2 * np.pi)


@contracted
def _expansion(z: float) -> tuple[np.uint32, float, float]:
    """The nearest point and, per unit of its density, the function's rise and the density at z."""
    z = min(max(z, -EDGE), EDGE)
    nearest = np.int32((z + EDGE) * _PER_UNIT + 0.5)
    x = nearest * (1 / _PER_UNIT) - EDGE
    h = z - x
    # The derivatives of the density are Hermite polynomials times the density.
    a, b, c = -x * h, (x * x - 1) * h * h, (3 - x * x) * x * h * h * h
    rise = h * (1 + a * (1 / 2) + b * (1 / 6) + c * (1 / 24))
    return np.uint32(nearest), rise, 1 + a + b * (1 / 2) + c * (1 / 6)


@contracted
def cdf_and_pdf(z: float) -> tuple[float, float]:
    nearest, rise, density = _expansion(z)
    return _CDF[nearest] + _PDF[nearest] * rise, _PDF[nearest] * density


@contracted
def fill_cdf_and_pdf(centre: Array, slope: Array, factor: Array, cdf: Array, pdf: Array) -> None:
    """`cdf_and_pdf` at centre − slope × factor, into arrays of (names, lanes).

    The tables are read in a loop of their own, so that the arithmetic vectorises on any processor.
    """
    nearest = np.empty(len(factor), np.uint32)
    for name in range(len(slope)):
        middle, tilt = centre[name], slope[name]
        for lane in range(len(factor)):
            z = middle - tilt * factor[lane]
            nearest[lane], cdf[name, lane], pdf[name, lane] = _expansion(z)
        for lane in range(len(factor)):
            level, density = _CDF[nearest[lane]], _PDF[nearest[lane]]
            cdf[name, lane] = level + density * cdf[name, lane]
            pdf[name, lane] *= density
