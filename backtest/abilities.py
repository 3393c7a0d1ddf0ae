"""What a kind of world can do. Nothing here imports numpy, so a scenario is checked at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Abilities:
    has_shocks: bool = False  # it lists what can happen next, as model strategies need
    is_chain: bool = False  # its states are few enough to solve for variances in them all
    has_importance_sampling: bool = False
    has_loadings: bool = False  # it reads the names' loadings on a copula's factor
    has_portfolios: bool = False  # it tells its names apart, so several portfolios may share them
    marks_by_copula: bool = False  # so that its P&L can be explained
    has_dates: bool = False  # it reads dated files, and starts on one of their dates
    is_recorded: bool = False  # it replays dated quotes, and draws nothing at random
