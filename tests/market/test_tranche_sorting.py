"""Tranche trades are given strikes. All are made up, but for those from beside the checkout."""

from datetime import date
from pathlib import Path

import polars as pl
import pytest
import untidy
from helpers import shared
from made_up_reports import write_joined
from pytest import approx
from untidy import CROSSOVER, HY, OLD, Contract

import backtest


def inspected(reports):
    return backtest.inspect(write_joined([report for report, _ in reports]))


def with_truth(reports):
    """Return the sorted trades, each with the label of the tranche that it really was."""
    true = {
        f"reports.csv, row {row}": untidy.label(contract.strikes)
        for row, (_, contract) in enumerate(reports, 2)
        if contract is not None
    }
    trades = inspected(reports).tables["trades"]
    return trades.with_columns(true=pl.col("source").replace_strict(true))


@pytest.mark.parametrize("family", untidy.FAMILIES, ids=lambda family: family.name)
def test_trades_get_their_own_strikes_and_signs(family):
    """A default takes a sixth of an equity of 0-3%, whose bands are then lost for a while."""
    market = untidy.draw(20, family, defaults=3 if family in (HY, CROSSOVER) else 0)
    trades = with_truth(untidy.reports(market))
    found = trades.drop_nulls("tranche")
    assert len(found) >= 0.85 * len(trades)
    assert found["tranche"].to_list() == found["true"].to_list()
    strikes = {untidy.label(ends): ends for ends in family.tranches}
    for day, maturity, label, upfront in found["date", "maturity", "tranche", "upfront"].rows():
        contract = Contract(maturity, strikes[label])
        value = market.mark(day, contract) + market.due(day, contract)
        # The accrued coupon is on what the usual recovery would have left.
        assert upfront == approx(value, abs=0.1 * family.coupon / 4)


@pytest.mark.parametrize("family", [HY, CROSSOVER], ids=lambda family: family.name)
def test_the_halves_of_an_equity_are_left_out(family):
    market = untidy.draw(21, family, defaults=0)
    middle = family.strikes[1] / 2
    reports = untidy.reports(market)
    alone = with_truth(reports)
    for day in [day for day, maturity in market.index_quotes() if maturity == OLD][4::6]:
        for strikes in ((0.0, middle), (middle, 2 * middle)):
            half = Contract(OLD, strikes)
            reports.append((untidy.tranche_report(market, day, half), half))
    trades = with_truth(reports)
    is_standard = pl.col("true").is_in([untidy.label(ends) for ends in family.tranches])
    assert trades.filter(~is_standard)["left_out"].unique().to_list() == ["not standard"]
    assert trades.filter(is_standard)["tranche"].equals(alone["tranche"])


def test_later_trades_change_no_earlier_reading():
    """Only a factor waits on later days, so the data here runs two dates longer."""
    market = untidy.draw(22, CROSSOVER)
    last = market.days[24]
    columns = ["maturity", "date", "tranche", "upfront", "left_out"]
    whole = with_truth(untidy.reports(market)).filter(pl.col("date") <= last)
    for other in (market.until(market.days[26]), market.shocked_after(last)):
        trades = with_truth(untidy.reports(other)).filter(pl.col("date") <= last)
        assert trades[columns].equals(whole[columns])


def test_the_check_sees_a_tranche_that_is_off_by_a_point():
    market = untidy.draw(23, HY, defaults=0, quoted_share=2)
    reports = untidy.reports(market)
    honest = inspected(reports).tables["gaps"]
    for report, contract in reports:
        if contract is not None and contract.strikes[0] == 0:
            report["payments"] = float(report["payments"]) + 0.01 * 25e6
    gaps = inspected(reports).tables["gaps"]
    assert len(gaps) > 30
    assert (gaps["gap"] - honest["gap"]).to_list() == approx([0.15 * 0.01] * len(gaps))


@pytest.mark.slow
def test_inspect_lists_and_draws_the_trades(cli):
    market = untidy.draw(24, HY)
    file = untidy.write_reports(market)
    outcome = cli("inspect", file, "--out", "out")
    assert outcome.status == 0
    assert "Tranche trades" in outcome.out
    assert "as misprints" in outcome.err
    assert list(Path("out/figures").glob("bands-cdx-na-hy.*"))
    reading = backtest.inspect(file)
    trades, sorting = reading.tables["trades"], reading.tables["sorting"]
    assert pl.read_parquet("out/trades.parquet").equals(trades)
    tranches = [contract for _, contract in market.quoted if contract.strikes != untidy.INDEX]
    assert sorting["trades"].sum() == len(trades) == len(tranches)
    assert sorting["sorted"].sum() == trades["tranche"].count()
    assert sorting["checked_days"].sum() == len(reading.tables["gaps"])
    panel = reading.figures()["bands-cdx-na-hy"].axes[0]
    drawn = [y for line in panel.lines if line.get_marker() != "x" for y in line.get_ydata()]
    assert sorted(drawn) == approx(
        sorted(100 * trades.filter(maturity=OLD)["upfront"].drop_nulls())
    )


@pytest.mark.slow
def test_on_real_reports_most_days_are_quoted_and_the_tranches_add_up():
    """The counts of days are those that a separate reader found."""
    counts = {
        HY.name: {"0-15%": 53, "15-25%": 99, "25-35%": 63, "35-100%": 47},
        CROSSOVER.name: {"0-10%": 55, "10-20%": 71, "20-35%": 51, "35-100%": 83},
    }
    tables = backtest.inspect(str(shared("market/dtcc-2024-2026.parquet"))).tables
    for index, by_tranche in counts.items():
        trades = tables["trades"].filter(index=index, maturity=date(2029, 12, 20))
        for tranche, days in by_tranche.items():
            assert trades.filter(tranche=tranche)["date"].n_unique() >= 0.8 * days
    sorting = tables["sorting"].filter(maturity=date(2029, 12, 20))
    assert len(sorting) == 4
    assert sorting["gap_rms"].max() < 0.0025
