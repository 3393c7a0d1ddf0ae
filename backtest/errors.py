"""The errors that a user can cause, as opposed to defects."""


class InputError(ValueError):
    """A scenario, data file or argument that cannot be used. The message names the cause."""


class StrategyError(InputError):
    """A strategy raised, or answered with something that is not a position."""


class BacktestWarning(UserWarning):
    """Something that was assumed, left out or not met, and that bears on the result."""
