"""This module finds the statistics that a scenario adds to the summary."""

from collections.abc import Mapping

from backtest.accounting.measures import STATISTICS
from backtest.accounting.own_statistics import OwnStatistic
from backtest.errors import InputError
from backtest.scenario import users_code
from backtest.scenario.document import Document

_TAKEN = {"tranche", "strategy", "is_yardstick", "yardstick_ratio", "warnings"}


def own_statistics(
    scenario: Document, passed: Mapping[str, OwnStatistic]
) -> dict[str, OwnStatistic]:
    """Return the `[[statistic]]` tables' functions, then those `passed` from Python, by column."""
    named: list[tuple[str, object]] = []
    taken = _TAKEN | {statistic.column for statistic in STATISTICS}
    statistics: dict[str, OwnStatistic] = {}
    with scenario.errors_prefixed():
        for number, keys in enumerate(scenario.spec.statistic, 1):
            try:
                function = users_code.find(scenario.folder, keys.kind, "", "function")
            except InputError as error:
                raise InputError(f"statistic[{number}]: {error}") from error.__cause__
            named.append((keys.name or keys.kind.rpartition(":")[2], function))
        for name, function in [*named, *passed.items()]:
            if name in taken or name.endswith("_se"):
                raise InputError(f"statistic {name!r}: the summary uses that name; give it another")
            if not callable(function):
                raise InputError(f"statistic {name!r} is not a function")
            taken.add(name)
            statistics[name] = function
    return statistics
