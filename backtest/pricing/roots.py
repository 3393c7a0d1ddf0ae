"""Bracketed root finding inside kernels, where scipy cannot be called.

This is Chandrupatla's method (1997). The caller evaluates the function, because numba cannot
cache a kernel that takes another as an argument.
"""

from backtest.compiled import inner

Bracket = tuple[float, float, float, float]
"""The newest point and its value, then the point of opposite sign and its value."""

MAX_STEPS = 100


@inner
def first_guess(bracket: Bracket) -> float:
    a, fa, b, fb = bracket
    return a + (b - a) * min(max(fa / (fa - fb), 0.05), 0.95)


@inner
def narrow(bracket: Bracket, x: float, fx: float) -> tuple[Bracket, float]:
    """Take in one more value; give the tighter bracket and the point to try next."""
    a, fa, b, fb = bracket
    if (fx > 0) == (fa > 0):
        c, fc = a, fa
    else:
        c, fc, b, fb = b, fb, a, fa
    a, fa = x, fx
    where, value = (a - b) / (c - b), (fa - fb) / (fc - fb)
    step = 0.5
    if value**2 < where and (1 - value) ** 2 < 1 - where:  # the inverse parabola is monotone
        step = fa / (fb - fa) * fc / (fb - fc)
        step += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return (a, fa, b, fb), a + (b - a) * step
