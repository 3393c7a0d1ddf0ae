"""The morning's ticket takes what is held to one strategy's target, under its rules."""

from pathlib import Path

import pytest
import untidy
from pytest import approx

import backtest
from backtest.errors import InputError
from backtest.scenario.public import document_of
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.sheet import Asked
from backtest.workflows.morning.ticket import ticket

pytestmark = pytest.mark.slow


def desk(seed=0, **keys):
    """Return a made-up desk with recorded hedges, and a strategy called `mine`."""
    market = untidy.draw(seed)
    mine = {"name": "mine", "kind": "copula-delta"} | keys
    scenario = untidy.scenario(market, untidy.write_csv(market), ("unhedged", mine))
    return scenario.set({"costs.index_half_spread": "0.25bp"})


def ticket_of(scenario, **asked):
    return ticket(open_morning(document_of(scenario), Asked(**asked)))


def signed(table):
    sign = {"Buy protection": 1, "Sell protection": -1}
    return {row["maturity_date"]: sign[row["side"]] * row["notional"] for row in table.to_dicts()}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"roll": True},
        {"scale": 0.5, "max_position": 0.2},
        {"lag": 2},
        {"trigger": 0.2},
        {"kind": "regression"},
        {"kind": "adjusted-delta"},
    ],
)
def test_it_has_the_trades_that_a_replay_of_the_history_gives(keys):
    scenario = desk(**keys)
    replayed = backtest.hedge(scenario, date="latest").filter(tranche="desk", strategy="mine")
    replayed = replayed.filter(replayed["trade"].abs() > 1)
    found = ticket_of(scenario)
    assert found.strategy == "mine"
    assert signed(found.table) == approx(dict(replayed["maturity_date", "trade"].rows()), abs=1)
    assert found.table["cost"].sum() == approx(replayed["trade_cost"].sum())


@pytest.mark.parametrize("seed", [0, 1])
def test_each_series_is_at_its_own_level(seed):
    market = untidy.draw(seed)
    day = market.days[-1]
    rows = ticket_of(desk(seed), date=day).table.to_dicts()
    quoted = [row for row in rows if (day, row["maturity_date"]) in market.index_quotes()]
    assert quoted
    for row in quoted:
        assert row["quoted_as"] == ("price" if market.family.is_priced else "spread")
        unit = 100 if market.family.is_priced else 1e4
        assert unit * row["level"] == approx(market.close(day, row["maturity_date"]))


def test_the_band_and_the_lots_apply_against_what_is_held():
    morning = open_morning(document_of(desk(lot=1e6)), Asked())
    bought = ticket(morning).bought
    after = [(morning.held.get(contract, 0.0) + size) / 1e6 for contract, size in bought.items()]
    assert any(after)
    assert after == approx([round(lots) for lots in after])
    morning = open_morning(document_of(desk(no_trade_band=0.1)), Asked())
    for contract, size in ticket(morning).bought.items():
        held = morning.held.get(contract, 0.0)
        morning.held[contract] = (held + size) * 1.05
    assert ticket(morning).table.is_empty()


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (0, {}),
        (1, {}),
        (0, {"instruments": ["index", "0-3%"], "kind": "copula-vod"}),
        (0, {"roll": True, "lot": 1e6}),
        (0, {"instruments": ["index", "names"]}),
    ],
)
def test_giving_it_back_leaves_nothing_to_trade(seed, keys):
    scenario = desk(seed, **keys)
    table = ticket_of(scenario).table
    assert len(table)
    table.write_csv("ticket.csv")
    assert ticket_of(scenario, add="ticket.csv").table.is_empty()


def test_an_added_tranche_is_hedged():
    scenario = desk()
    Path("more.csv").write_text("Contract,Maturity,Side,Notional\n0-3%,2029-12-20,Sell,10mm\n")
    before = ticket_of(scenario).table
    after = ticket_of(scenario, add="more.csv").table
    assert signed(after)[untidy.OLD] > signed(before).get(untidy.OLD, 0.0) + 20e6
    assert abs(after["cs01_after"][-1]) < 50


def test_a_new_tranche_is_hedged_by_a_strategy_with_a_warm_up():
    scenario = desk(kind="regression")
    start = untidy.draw(0).days[25]
    scenario = scenario.set({"model.start": start, "model.warm_up": "3M"})
    Path("more.csv").write_text(
        "Contract,Maturity,Side,Notional,Coupon\n3-5%,2029-12-20,Sell,10mm,100bp\n"
    )
    after = signed(ticket_of(scenario, add="more.csv").table)
    assert after[untidy.OLD] > signed(ticket_of(scenario).table)[untidy.OLD] + 1e6


def test_it_follows_a_live_index_level():
    scenario = desk()
    live = ticket_of(scenario, index_level="90bp").table
    assert signed(live) != approx(signed(ticket_of(scenario).table), rel=0.01)
    assert abs(live["cs01_after"][-1]) < 50


def test_a_strategy_is_chosen_by_name_or_there_is_no_ticket():
    scenario = desk()
    with pytest.raises(backtest.InputError, match="replays trades that were done"):
        ticket_of(scenario, strategy="recorded")
    with pytest.raises(InputError, match=r"--strategy: there is no 'mines'.*mine"):
        ticket_of(scenario, strategy="mines")
    data = scenario.to_dict() | {"strategy": [{"kind": "unhedged"}]}
    morning = open_morning(document_of(backtest.Scenario(data)), Asked())
    found = ticket(morning)
    assert found.strategy is None
    assert found.table.is_empty()
    assert "no ticket" in morning.notes[-1].text
