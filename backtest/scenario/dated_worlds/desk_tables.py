"""A history's book, costs and strategies, as the tables of a scenario that starts on a date."""

from typing import Any

from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.errors import InputError
from backtest.notes import Note, Topic
from backtest.scenario.as_of import AsOf
from backtest.scenario.dated_worlds.market_tables import Table, basis_points, percent
from backtest.scenario.dated_worlds.marks import Marks
from backtest.scenario.hedge_schema import CDS_WORDS
from backtest.scenario.model_schema import TRAILING
from backtest.scenario.schema import QUOTED
from backtest.scenario.setup import Setup


def volatility_so_far(marks: Marks) -> str:
    """Return the index's volatility over the dates so far, as a scenario writes it."""
    history = marks.market.history
    longest = max(tranche.maturity for tranche in marks.labels)
    volatility = history.trailing_volatility(history.today(), longest)
    if volatility is None:
        raise InputError(
            f"spread_volatility: by {marks.market.date} the history has too few moves of the index "
            'to estimate it; give a number, as in spread_volatility = "45%"'
        )
    return percent(round(volatility, 6))


def book_table(marks: Marks, as_of: AsOf, book: Book) -> Table:
    """Return the `[[book]]` of fixed holdings."""
    holds: dict[str, float] = {}
    for row, sold in book.holdings:
        tranche = as_of.tranches[row]
        label = marks.labels[tranche]
        holds[label] = holds.get(label, 0.0) + sold * marks.market.units(tranche)
    name = f"{book.name} held" if book.name in marks.labels.values() else book.name
    return {"name": name, "holds": holds, "notional": book.notional}


def costs_table(setup: Setup, marks: Marks) -> Table:
    """Return `[costs]`. A quoted half spread stays at what it is on the date."""
    costs = setup.spec.costs
    history = marks.market.history
    today = history.today()

    def fixed(half_spread: Any, contracts: list[Any]) -> str:
        if half_spread != QUOTED:
            return basis_points(half_spread)
        halves = []
        for contract in contracts:
            alone = (
                Contracts(cds=(contract,)) if isinstance(contract, Cds) else Contracts((contract,))
            )
            annuity = history.value(alone, today).legs.annuity[0]
            halves.append((history.quoted_cost(contract, today, annuity) / annuity).item())
        return basis_points(sum(halves) / max(len(halves), 1))

    strategies = [keys for keys in setup.spec.strategy if not keys.is_recorded]
    names = list(marks.names)
    if any(keys.has_names for keys in strategies):
        alive = today.alive[:, 0].nonzero()[0].tolist()
        names = [Cds(name, marks.indices[-1].maturity) for name in alive]
    tradable = {label for keys in strategies for label in keys.tranches}
    given = costs.tranche_half_spread
    by_tranche = {}
    for tranche, label in marks.labels.items():
        half_spread = given.get(tranche.label) if isinstance(given, dict) else given
        if half_spread and (half_spread != QUOTED or label in tradable):
            by_tranche[label] = fixed(half_spread, [tranche])
    table = {
        "index_half_spread": fixed(costs.index_half_spread, [marks.indices[-1]]),
        "name_half_spread": fixed(costs.name_half_spread, names),
    }
    return table | ({"tranche_half_spread": by_tranche} if by_tranche else {})


def strategy_tables(setup: Setup, marks: Marks, are_alike: bool, notes: list[Note]) -> list[Table]:
    """Return each `[[strategy]]` that decides for itself, less the keys that need a history."""
    live: dict[str, Tranche] = {label: tranche for tranche, label in marks.labels.items()}
    tables = []
    written = setup.scenario.to_dict().get("strategy", [])
    for keys, table in zip(setup.spec.strategy, written, strict=True):
        if keys.is_recorded:
            continue
        name = keys.name or keys.kind
        changes = []
        if table.pop("roll", False):
            changes.append("does not roll, as no new series comes")
        if are_alike and table.pop("riskiest", None):
            changes.append("trades all the names and not the riskiest, as they are alike here")
        if keys.tranches:
            kept = [label for label in keys.instruments if label in live or label in CDS_WORDS]
            if not kept:
                raise InputError(f"by {marks.market.date}, {name} has no instrument left to trade")
            table["instruments"] = kept
            changes += [f"has no {gone} to trade" for gone in keys.tranches if gone not in kept]
        if "kind" in (model := table.get("model", {})):
            table.setdefault("refit", "always")  # so that it never takes the world's parameters
            if model.get("spread_volatility") == TRAILING:
                model["spread_volatility"] = volatility_so_far(marks)
        notes.extend(Note(Topic.METHOD, f"From the date on, {name} {text}.") for text in changes)
        tables.append(table)
    return tables
