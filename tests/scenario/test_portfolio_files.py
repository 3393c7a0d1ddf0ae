"""A portfolio's file may leave its names' curves to the pool. All the data here is made up."""

from pathlib import Path

import pytest
from helpers import changed, setup
from pytest import approx

import backtest
from backtest import InputError

POOL = "Name,3Y,5Y,Recovery\nOak,80,120,30\nBP,150,200,40\nYew,260,300,25\nElm,40,60,40\n"
DAYS = "Date,Oak,BP,Yew,Elm\n2022-03-01,120,200,300,60\n2022-03-02,125,230,290,62\n"
TODAY = {
    "pool": {"file": "pool.csv"},
    "portfolio": [{"name": "client", "file": "client.csv"}],
    "model": {"kind": "gaussian-copula", "correlation": 0.3},
    "tranche": [{"attach": 0, "detach": 0.3, "portfolio": "client", "coupon": "5%"}],
    "strategy": [{"kind": "unhedged"}],
}
HISTORY = TODAY | {"pool": {"file": "days.csv"}, "model": {"kind": "history", "correlation": 0.3}}


def with_file(world, content, **keys):
    for name, text in (("pool.csv", POOL), ("days.csv", DAYS), ("client.csv", content)):
        Path(name).write_text(text)
    return changed(world, portfolio=[{"name": "client", "file": "client.csv", **keys}])


def upfront(scenario):
    return backtest.price(scenario)["upfront"][0]


@pytest.mark.slow
@pytest.mark.parametrize("world", [TODAY, HISTORY], ids=["today", "history"])
@pytest.mark.parametrize(
    ("content", "notional"),
    [
        ("Name,Notional\nBP,10\nYew,30", [1, 3]),
        ("Ticker,Sector,Weight\nbp,Oil,25%\nYEW,Wood,75%", [1, 3]),
        ("Name,Notional (USD mm)\nBP,10\nYew,30", [1, 3]),
        ("Name,5Y,Notional\nBP,,10\nYew,#N/A,30", [1, 3]),
        ("Date,Name,Weight\n2022-03-01,BP,1\n2022-03-01,Yew,3", [1, 3]),
        ("Name,5Y\nBP,\nYew,", [1, 1]),
        ("Name\nBP\nYew", [1, 1]),
        ("BP\nYew\n", [1, 1]),
    ],
)
def test_listed_names_take_the_pools_curves(world, content, notional):
    filed = with_file(world, content)
    spelled = changed(
        world, portfolio=[{"name": "client", "names": ["BP", "Yew"], "notional": notional}]
    )
    assert upfront(filed) == approx(upfront(spelled), rel=1e-12)


@pytest.mark.parametrize("cells", [",", ",300"])
def test_a_name_with_none_or_some_of_the_pools_quotes_joins_names_of_its_own(cells):
    rows = "Name,3Y,5Y,Notional\nYew,{},3\nFir,70,90,1"
    assert upfront(with_file(TODAY, rows.format(cells))) == approx(
        upfront(with_file(TODAY, rows.format("260,300"))), rel=1e-12
    )


def test_on_history_a_blank_name_joins_names_of_its_own():
    rows = "Date,Yew,Fir\n2022-03-01,{},90\n2022-03-02,{},95"
    blank = backtest.price(with_file(HISTORY, rows.format("", "")), date="2022-03-02")
    quoted = backtest.price(with_file(HISTORY, rows.format(300, 290)), date="2022-03-02")
    assert blank["upfront"][0] == approx(quoted["upfront"][0], rel=1e-12)


def test_a_name_that_died_before_a_history_has_its_own_weight():
    events = [{"name": "Ash", "date": "2022-01-03", "recovery": 0.2}]
    scenario = changed(with_file(HISTORY, "Name,Weight\nYew,9\nAsh,1"), model__events=events)
    assert setup(scenario).world.pool.of("client").past_loss == approx(0.08)


@pytest.mark.parametrize("world", [TODAY, HISTORY], ids=["today", "history"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Name,Weight\nOak,1\nYews,1", "Yews.*The pool has no such name; did you mean 'Yew'"),
        ("Date,Fir,Ash\n2022-03-01,90,", "Ash.*The pool has no such name"),
        ("Name,Weight\nOak,1\nYew,", "the notional of Yew must be above zero"),
        ("Name\nOak\nYew\noak", "Oak is quoted twice, in rows 2 and 4"),
        (
            "Name,Mark\nOak,100\nYew,200",
            r"cannot tell what .*'Mark'.*portfolio\[1\].columns.spread",
        ),
        ("Name,Weight\nOak,\nYew,", "the column 'Weight' is empty"),
        ("Name,Weight\nOak,1\nYew,2\nTotal,3", "sums up the other rows"),
        ("Name,Recovery\nOak,10", "Oak has two different recoveries"),
    ],
)
def test_a_list_that_cannot_be_priced_is_refused_with_its_cause(world, content, cause):
    with pytest.raises(InputError, match=cause):
        upfront(with_file(world, content))


def test_a_portfolio_cannot_change_the_pools_curves():
    with pytest.raises(InputError, match="index_spread cannot scale Oak"):
        upfront(with_file(TODAY, "Name,5Y\nOak,\nFir,90", index_spread="1%"))
    with pytest.raises(InputError, match="Oak has two different curves"):
        upfront(with_file(TODAY, "Name,5Y\nOak,121"))
