"""This module follows the four bands in which one maturity's tranche trades lie.

A rough model says where each standard tranche should trade, given the index, the time left and the
defaults so far. Each band's distance from that model wanders slowly, and is followed by a Kalman
filter. A trade may be of any band, with either sign, or of none. So the likeliest accounts of all
the trades so far are kept side by side, as in Reid's multiple hypothesis tracking (1979).

A day's trades are sorted at the end of that day, and no later day changes them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from backtest.arrays import Array, Ints
from backtest.market.dtcc.indices import ROUGH_RATE, Terms

BANDS = 4
STRAY = 2 * BANDS  # the reading of a trade that is of no standard tranche
UNSURE = -1

# These are the model's correlations, each with its chance, for indices at each standard coupon.
# They were fitted to the reports of 2024 to 2026, and only say where to look for a band at first.
_REGIMES = {0.01: ((0.5, 0.15), (0.5, 0.95)), 0.05: ((0.7, 0.1), (0.3, 0.95))}
_FACTOR = ndtri((np.arange(100) + 0.5) / 100)
_STEPS = 5  # of time, to maturity

# These are standard deviations of a band's distance from the model, which is a normal score.
_AT_FIRST = 0.1
_IN_A_DAY = 0.007
_PER_INDEX_MOVE = 0.2  # for each unit by which the logarithm of the index spread has moved
_OF_A_TRADE = 0.015
_NOISINESS = np.array([1.0, 1.0, 0.7, 0.4])  # of each band, as a multiple of the last three

_STRAY_CHANCE = 0.04
_SURE = 0.9
_ACCOUNTS = 40


class Readings(NamedTuple):
    """Each trade can be read in eight ways: as each of the four bands, with each of two signs."""

    distance: Array  # (trades, signs, bands): from the model
    log_chance: Array  # (trades, signs, bands): of that reading, before the bands are known
    log_stray: Array  # (trades,): the density of its payment, were it of no band


def model_upfronts(terms: Terms, spread: Array, years: Array, factor: Array) -> Array:
    """Return each standard tranche's rough upfront, per unit of initial notional: (trades, bands).

    The pool is large, and its correlation is one of a few. The arguments are (trades,).
    """
    times = years[:, None] * np.arange(1, _STEPS + 1) / _STEPS
    threshold = ndtri(-np.expm1(-(spread / (1 - terms.recovery))[:, None] * times))
    strikes = np.array(terms.strikes)
    lost = np.zeros((*times.shape, BANDS))
    gone = np.zeros_like(lost)
    for chance, correlation in _REGIMES[terms.coupon]:
        shifted = threshold[..., None] + np.sqrt(correlation) * _FACTOR
        dead = 1 - factor[:, None, None] * ndtr(-shifted / np.sqrt(1 - correlation))
        loss = (1 - terms.recovery) * dead
        lost += chance * _shares(loss, strikes)
        gone += chance * _shares(terms.recovery * dead, 1 - strikes[::-1])[..., ::-1]
    so_far = _shares((1 - terms.recovery) * (1 - factor)[:, None, None], strikes)
    step = years[:, None, None] / _STEPS
    discount = np.exp(-ROUGH_RATE * (times[..., None] - step / 2))
    new_losses = np.diff(lost, axis=1, prepend=so_far)
    outstanding = 1 - gone - lost + new_losses / 2
    return np.asarray((discount * (new_losses - terms.coupon * step * outstanding)).sum(axis=1))


def outstanding(terms: Terms, factor: Array) -> Array:
    """Return what defaults have left of each tranche, at the usual recovery: (trades, bands)."""
    strikes = np.array(terms.strikes)
    dead = 1 - factor[:, None]
    lost = _shares((1 - terms.recovery) * dead, strikes)
    return 1 - lost - _shares(terms.recovery * dead, 1 - strikes[::-1])[:, ::-1]


def _shares(amounts: Array, strikes: Array) -> Array:
    """Return the mean share of each slice that `amounts` (..., scenarios) fill: (..., slices)."""
    below = np.stack([np.minimum(amounts, strike).mean(axis=-1) for strike in strikes], axis=-1)
    return np.asarray(np.diff(below) / np.diff(strikes))


def score(upfront: Array, premium: Array) -> tuple[Array, Array]:
    """Return an upfront as a normal score of its expected loss, and the score's slope in it.

    `premium` is all the coupons that are left. A score is NaN where no tranche can be worth that.
    """
    share = (upfront + 1.05 * premium) / (1 + 1.05 * premium)
    scores = ndtri(np.where((share > 0) & (share < 1), share, np.nan))
    return scores, np.sqrt(2 * np.pi) * np.exp(scores**2 / 2) / (1 + 1.05 * premium)


class _Accounts(NamedTuple):
    """Each account of the trades so far has its own idea of where the bands lie."""

    log_weight: Array  # (accounts,)
    mean: Array  # (accounts, bands)
    variance: Array
    todays: Ints  # (accounts, the day's trades so far): how it read each

    def after(self, distance: Array, log_chance: Array, log_stray: float) -> "_Accounts":
        """Return the likeliest accounts that one more trade leaves."""
        noise = (_OF_A_TRADE * _NOISINESS) ** 2
        spread = (self.variance + noise)[:, None]
        miss = distance - self.mean[:, None]
        fit = log_chance - (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
        fit = np.nan_to_num(fit, nan=-np.inf).reshape(len(fit), -1)
        stray = np.full((len(fit), 1), log_stray + np.log(_STRAY_CHANCE))
        log_weight = (self.log_weight[:, None] + np.hstack([fit, stray])).ravel()
        kept = np.argsort(-log_weight, kind="stable")[:_ACCOUNTS]
        kept = kept[log_weight[kept] > log_weight[kept[0]] - 30]
        parent, reading = np.divmod(kept, STRAY + 1)
        mean = self.mean[parent]
        variance = self.variance[parent]
        rows = np.flatnonzero(reading != STRAY)
        sign, band = np.divmod(reading[rows], BANDS)
        gain = variance[rows, band] / (variance[rows, band] + noise[band])
        mean[rows, band] += gain * (distance[sign, band] - mean[rows, band])
        variance[rows, band] *= 1 - gain
        todays = np.column_stack([self.todays[parent], reading])
        return _Accounts(log_weight[kept] - log_weight[kept[0]], mean, variance, todays)

    def verdicts(self) -> Ints:
        """Return the reading of each of the day's trades on which the accounts agree, if any."""
        weight = np.exp(self.log_weight) / np.exp(self.log_weight).sum()
        chances = np.einsum("a,atr->tr", weight, self.todays[..., None] == np.arange(STRAY + 1))
        return np.where(chances.max(axis=1) >= _SURE, chances.argmax(axis=1), UNSURE)

    def later(self, wandered: float) -> "_Accounts":
        """Merge the accounts that agree on the bands, and add so much variance to each band."""
        cells = np.rint(self.mean / (2 * _OF_A_TRADE)).astype(np.int64)
        merged: dict[bytes, int] = {}
        into = [merged.setdefault(cell.tobytes(), row) for row, cell in enumerate(cells)]
        first = list(merged.values())
        weight = np.bincount(into, np.exp(self.log_weight))[first]
        variance = np.minimum(self.variance[first] + wandered * _NOISINESS**2, _AT_FIRST**2)
        return _Accounts(np.log(weight), self.mean[first], variance, self.todays[first, :0])


def follow(days: Ints, spreads: Array, readings: Readings) -> Ints:
    """Return each trade's reading: sign × `BANDS` + band, or `STRAY`, or `UNSURE`.

    The trades are of one maturity, in order of time. `spreads` are the index's at each.
    """
    accounts = _Accounts(
        log_weight=np.zeros(1),
        mean=np.zeros((1, BANDS)),
        variance=np.full((1, BANDS), _AT_FIRST**2),
        todays=np.zeros((1, 0), dtype=np.int64),
    )
    verdicts = []
    last = 0
    for todays in np.split(np.arange(len(days)), np.flatnonzero(np.diff(days)) + 1):
        wait = days[todays[0]] - days[last]
        move = np.abs(np.log(spreads[todays] / spreads[last])).max()
        accounts = accounts.later(_IN_A_DAY**2 * wait + (_PER_INDEX_MOVE * move) ** 2)
        for trade in todays.tolist():
            accounts = accounts.after(*(of_trades[trade] for of_trades in readings))
        verdicts.append(accounts.verdicts())
        last = todays[-1]
    return np.concatenate(verdicts)
