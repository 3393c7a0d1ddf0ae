"""A contract's identity, and the one reader of its labels."""

from datetime import date

import pytest
from helpers import kinds, small

import backtest
from backtest.contracts.identity import ContractId
from backtest.market.files.labels import read_label

IG, MAIN = "CDX.NA.IG", "iTraxx Europe"


@pytest.mark.parametrize(
    ("label", "contract"),
    [
        ("3-7%", ContractId(strikes=(0.03, 0.07))),
        ("2.5% - 7%", ContractId(strikes=(0.025, 0.07))),
        ("index", ContractId()),
        ("CDX.NA.IG.42 5Y 3-7", ContractId(IG, 42, (0.03, 0.07), tenor=5)),
        ("iTraxx Europe S41 5Y", ContractId(MAIN, 41, tenor=5)),
        ("CDX IG Dec29 0-3", ContractId(IG, strikes=(0, 0.03), maturity=date(2029, 12, 20))),
        ("CDX.NA.HY.43 V2", ContractId("CDX.NA.HY", 43, version=2)),
        ("Acme Corp", None),
        ("7-3%", None),
        ("CDX IG 5Y 10Y", None),
        ("", None),
    ],
)
def test_labels_as_the_market_writes_them(label, contract):
    assert read_label(label) == contract


def test_contracts_differ_only_in_terms_that_both_give():
    held = ContractId(IG, 42, (0.03, 0.07), coupon=0.01)
    assert held.disagreements(ContractId("CDX", tenor=5)) == []
    assert held.disagreements(ContractId("iTraxx")) == ["family"]
    assert held.disagreements(ContractId("CDX.NA.HY", 43)) == ["family", "series"]
    assert held.disagreements(ContractId(coupon=0.05)) == ["coupon"]


def hedged_with(*instruments):
    return small(strategy=kinds("risk-minimizing", instruments=list(instruments)))


@pytest.mark.parametrize("label", ["10-30", "10% - 30%", "10-30% 2Y"])
def test_an_instrument_may_go_by_its_strikes(label):
    wanted = backtest.hedge(hedged_with("index", "10-30%"))
    assert "10-30%" in wanted["reference"]
    assert backtest.hedge(hedged_with("index", label)).equals(wanted)


@pytest.mark.parametrize("label", ["10-30% 5Y", "10-30% S42", "CDX IG 10-30", "10-20"])
def test_an_instrument_of_another_contract_is_refused(label):
    with pytest.raises(backtest.InputError, match="no tranche is labelled"):
        hedged_with("index", label)


def test_two_spellings_of_one_instrument_are_refused():
    with pytest.raises(backtest.InputError, match="one tranche twice"):
        hedged_with("10-30", "10-30%")
