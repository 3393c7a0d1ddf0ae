"""Square-root (CIR) intensities: closed forms, and paths that are sound where Feller's test fails.

dλ = κ (θ − λ) dt + σ √λ dW + dJ. The Brownian motions of any two names have one correlation. The
jumps are independent, and exponential in size.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from backtest.arrays import Array, Ints
from backtest.caching import cached_property
from backtest.compiled import kernel
from backtest.contracts.schedule import SAME_TIME
from backtest.models.paths import Block

_STEPS_PER_YEAR = 52


@dataclass(frozen=True, eq=False)
class SquareRoot:
    """Parameters, each (names, 1)."""

    start: Array
    mean: Array
    reversion: Array
    volatility: Array
    correlation: float
    jump_rate: Array | float = 0.0
    jump_mean: Array | float = 0.0

    @cached_property
    def has_jumps(self) -> bool:
        return bool(np.any(self.jump_rate * self.jump_mean))

    def exponents(self, span: Array) -> tuple[Array, Array]:
        """Return (a, b) in survival = exp(−a − bλ) over `span`.

        `span` broadcasts as (..., names, states). The textbook A(t) raises a number near one to the
        power 2κθ/σ². This form has no such division, so it holds down to σ = 0 and κ = 0.
        """
        kappa, variance = self.reversion, self.volatility**2
        gamma = np.sqrt(kappa**2 + 2 * variance)
        total = np.maximum(gamma + kappa, 1e-150)
        effective = span * exprel(-gamma * span)
        x = np.maximum(variance * effective / total, 1e-300)
        a = 2 * kappa * self.mean / total * (span + effective * np.log1p(-x) / x)
        if self.has_jumps:  # rate × ∫ mean b / (1 + mean b), which has the same form
            x = (self.jump_mean - variance / total) * effective
            x = np.where(x == 0, 1e-300, x)
            share = self.jump_mean / (self.jump_mean + total / 2)
            a = a + self.jump_rate * share * (span - effective * np.log1p(x) / x)
        return a, effective / (1 - variance * effective / total)

    def forward_rate(self, b: Array) -> Array:
        """Return −d log survival / dt from the start, at the span whose exponent is `b`."""
        growth = 1 - self.reversion * b - (self.volatility * b) ** 2 / 2
        from_jumps = self.jump_rate * self.jump_mean * b / (1 + self.jump_mean * b)
        return self.reversion * self.mean * b + self.start * growth + from_jumps

    @property
    def nodes_per_year(self) -> int:
        """Return quadrature nodes enough to follow the fastest reversion."""
        fastest = np.sqrt(self.reversion**2 + 2 * self.volatility**2).max()
        return 4 * min(max(math.ceil(fastest), 1), 16)

    def correlate(self, normals: Array) -> Array:
        """Give independent normals (steps, names, paths) the correlation, by its square root."""
        names, own = normals.shape[1], math.sqrt(1 - self.correlation)
        shared = (math.sqrt(max(1 + (names - 1) * self.correlation, 0.0)) - own) / names
        return own * normals + shared * normals.sum(axis=1, keepdims=True)

    def evolve(self, normals: Array, clock: Array, jumps: "Jumps | None" = None) -> "Trajectories":
        """Step each name along its own `clock` (nodes, names)."""
        steps = np.diff(clock, axis=0)[:, :, None]
        decay = np.exp(-self.reversion * steps)
        scale = self.volatility**2 * steps * exprel(-self.reversion * steps)
        drift = self.mean * (1 - decay)
        moments = np.concatenate(
            [decay, drift, scale * decay, scale * drift / 2, steps / 2], axis=2
        )
        jumps = jumps or _NO_JUMPS
        level, integral = _evolve(self.start[:, 0].copy(), moments, normals, jumps)
        return Trajectories(level, integral, clock, self, jumps)

    def draw_jumps(self, rng: np.random.Generator, clock: Array, paths: int) -> "Jumps":
        """Draw the jumps on each name's `clock` (nodes, names).

        Only its last reading bears on what is drawn.
        """
        counts = rng.poisson(self.jump_rate * clock[-1][:, None], (clock.shape[1], paths))
        name, path = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), paths)
        when = rng.uniform(size=len(name)) * clock[-1, name]
        means = np.broadcast_to(self.jump_mean, self.start.shape)[name, 0]
        size = means * rng.standard_exponential(len(name))
        by_name = np.split(when, np.cumsum(counts.sum(axis=1))[:-1])
        pairs = zip(clock[1:-1].T, by_name, strict=True)
        step = np.concatenate([np.searchsorted(own, times, side="right") for own, times in pairs])
        left = clock[step + 1, name] - when
        decay = -self.reversion[name, 0] * left
        elapsed = 1 - left / (clock[step + 1, name] - clock[step, name])
        jumps = Jumps(step, name, path, elapsed, size * np.exp(decay), size * left * exprel(decay))
        order = np.argsort(step, kind="stable")
        return Jumps(*(each[order] for each in jumps))  # type: ignore[arg-type]


class Jumps(NamedTuple):
    """The jumps are listed in order of their steps. Each array is (jumps,)."""

    step: Ints
    name: Ints
    path: Ints
    elapsed: Array  # the share of its step that went before it
    level: Array  # what is left of it at the step's end
    integral: Array  # what it has added by then


_NO_JUMPS = Jumps(*np.empty((3, 0), np.int64), *np.empty((3, 0)))


@kernel
def _evolve(start: Array, moments: Array, normals: Array, jumps: Jumps) -> tuple[Array, Array]:
    """Andersen's quadratic-exponential scheme, which matches each step's mean and variance."""
    steps, names, paths = normals.shape
    level, integral = np.empty((steps + 1, names, paths)), np.empty((steps + 1, names, paths))
    for name in range(names):
        level[0, name], integral[0, name] = start[name], 0.0
    jump = 0
    for step in range(steps):
        for name in range(names):
            decay, drift, per_level, least, half = moments[step, name]
            for path in range(paths):
                now, z = level[step, name, path], normals[step, name, path]
                mean, variance = decay * now + drift, per_level * now + least
                if variance <= 1e-12 * mean * mean:
                    then = mean + math.sqrt(variance) * z
                elif variance <= 1.5 * mean * mean:
                    ratio = 2 * mean * mean / variance
                    shift = ratio - 1 + math.sqrt(ratio * (ratio - 1))
                    then = mean / (1 + shift) * (math.sqrt(shift) + z) ** 2
                else:
                    positive = 2 * mean * mean / (variance + mean * mean)
                    tail = 0.5 * math.erfc(z / math.sqrt(2))
                    then = mean / positive * math.log(positive / tail) if tail < positive else 0.0
                level[step + 1, name, path] = then
                integral[step + 1, name, path] = integral[step, name, path] + half * (now + then)
        while jump < len(jumps.step) and jumps.step[jump] == step:
            level[step + 1, jumps.name[jump], jumps.path[jump]] += jumps.level[jump]
            integral[step + 1, jumps.name[jump], jumps.path[jump]] += jumps.integral[jump]
            jump += 1
    return level, integral


class Trajectories(NamedTuple):
    """Intensities and their integrals at the nodes: (nodes, names, paths)."""

    level: Array
    integral: Array
    clock: Array
    process: SquareRoot
    jumps: Jumps

    def default_times(self, nodes: Array, threshold: Array) -> Array:
        """Return when each integral reaches its `threshold` (names, paths), or inf if never."""
        name, path = np.nonzero(self.integral[-1] > threshold)
        integral, goal = self.integral[:, name, path], threshold[name, path]
        step, each = (integral[1:] <= goal).sum(axis=0), np.arange(len(name))
        share = (goal - integral[step, each]) / (integral[step + 1, each] - integral[step, each])
        times = np.full(threshold.shape, np.inf)
        times[name, path] = nodes[step] + share * (nodes[step + 1] - nodes[step])
        return times

    def between(self, nodes: Array, path: Ints, time: Array, rng: np.random.Generator) -> Array:
        """Return every name's intensity at times between the nodes, by a Brownian bridge.

        A straight line would tell a hedger who trades on a default where the step will end.
        """
        step = np.searchsorted(nodes[1:-1], time)
        share = (time - nodes[step]) / (nodes[step + 1] - nodes[step])
        line = (1 - share) * self.level[step, :, path].T + share * self.level[step + 1, :, path].T
        # A jump is all there once it has come, and not at all before.
        jumps = self.jumps
        jump, event = _equal_pairs(jumps.path * len(nodes) + jumps.step, path * len(nodes) + step)
        unseen = (jumps.elapsed[jump] <= share[event]) - share[event]
        np.add.at(line, (jumps.name[jump], event), unseen * jumps.level[jump])
        line = np.maximum(line, 0.0)  # against rounding
        variance = line * share * (1 - share) * (self.clock[step + 1] - self.clock[step]).T
        noise = self.process.correlate(rng.standard_normal((1, *line.shape)))[0]
        return np.maximum(line + self.process.volatility * np.sqrt(variance) * noise, 0.0)


def _equal_pairs(many: Ints, few: Ints) -> tuple[Ints, Ints]:
    """Return the indices at which the two are equal, without comparing each with each."""
    candidates = np.flatnonzero(np.isin(many, few))
    order = np.argsort(few, kind="stable")
    first = np.searchsorted(few[order], many[candidates])
    counts = np.searchsorted(few[order], many[candidates], side="right") - first
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(candidates, counts), order[np.repeat(first, counts) + within]


def weekly_nodes(horizon: float) -> Array:
    return np.arange(math.ceil(horizon * _STEPS_PER_YEAR - SAME_TIME) + 1) / _STEPS_PER_YEAR


def brownian_steps(block: Block, dates: Array, names: int) -> tuple[Array, Array, Ints]:
    """Return nodes, independent normals for the steps between them, and each date's node.

    The motion is drawn weekly and bridged to any other dates, so coarse rebalancing adds no bias,
    and every rebalancing frequency meets the same Brownian paths.
    """
    weekly = weekly_nodes(block.horizon)
    normals = block.stream(1).standard_normal((block.size, len(weekly) - 1, names))
    normals = np.ascontiguousarray(normals.transpose(1, 2, 0))
    weeks = dates * _STEPS_PER_YEAR
    extra = dates[np.abs(weeks - np.round(weeks)) > SAME_TIME * _STEPS_PER_YEAR]
    nodes = np.union1d(weekly, extra)
    if len(extra):
        week = np.searchsorted(weekly, nodes[:-1], side="right") - 1
        first = np.searchsorted(nodes, weekly[:-1])
        root = np.sqrt(np.diff(nodes) * _STEPS_PER_YEAR)[:, None, None]
        free = block.stream(2).standard_normal((len(week), names, block.size))
        normals = free + root * (normals - np.add.reduceat(root * free, first, axis=0))[week]
    return nodes, normals, np.searchsorted(nodes, dates - SAME_TIME)
