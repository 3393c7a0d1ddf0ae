"""Trade reports are misprinted, and come in older layouts. All of these are made up."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from made_up_reports import HEADERS, report, write_joined
from pytest import approx

import backtest
from backtest.market.cleaning import confirmed
from backtest.market.dtcc.columns import read_file
from backtest.market.files.keys import QuotesKeys
from backtest.market.reading import read_index

DAYS = [date(2025, 1, 13) + timedelta(n) for n in range(5)]
HY = {"underlier": "CDX.NA.HY", "coupon": 0.05}
OLDER = "2029-06-20"


def quotes(reports, index="CDX.NA.IG", notes=None, **layout):
    path = Path(write_joined(reports, **layout))
    keys = QuotesKeys(file="-", index=index)
    return read_index([path], keys, [] if notes is None else notes).quotes


def prints(day, *levels, **cells):
    """The `levels` are in bp, or are prices."""
    return [
        report(day, f"15:{minute:02}", spread=level / 1e4, **cells)
        for minute, level in enumerate(levels)
    ]


def closes(reports, maturity="2029-12-20"):
    found = quotes(reports).filter(pl.col("maturity") == date.fromisoformat(maturity))
    return (1e4 * found["level"]).round(6).to_list()


@pytest.mark.parametrize("misprint", [10_650, 1_065, 10.65, 1.065, 320])
def test_a_price_on_another_scale_is_dropped_and_counted(misprint):
    reports = prints(DAYS[0], 106.5, **HY) + prints(DAYS[1], misprint, **HY)
    notes = []
    found = quotes(reports + prints(DAYS[2], misprint, 106.4, **HY), "CDX.NA.HY", notes)
    assert found["date", "level"].rows() == [(DAYS[0], approx(-0.065)), (DAYS[2], approx(-0.064))]
    assert notes[0].text == (
        "Dropped 2 of 4 CDX.NA.HY index prints as misprints: 2 on another scale (first in "
        "reports.csv, row 3)."
    )


def test_a_print_far_from_those_of_its_day_is_dropped_and_listed():
    assert closes(prints(DAYS[0], 50, 51, 80, 52)) == [51]
    faults = backtest.inspect("reports.csv").faults["fault", "treatment"]
    assert faults.rows() == [("misprint far from its neighbours", "dropped reports.csv, row 4")]


def test_a_lone_jump_is_dropped_and_a_repeated_one_stands():
    levels = (50, 150, 51, 140, 142)
    assert closes([prints(*pair)[0] for pair in zip(DAYS, levels, strict=True)]) == [50, 51, 142]


@pytest.mark.parametrize(
    ("level", "factor", "is_kept"),
    [(57.5, 1, True), (46, 1, True), (72, 1, False), (30, 0.992, True)],
)
def test_a_thin_series_may_follow_the_busy_one_or_stand_still_or_lose_a_name(
    level, factor, is_kept
):
    reports = prints(DAYS[0], *[52] * 12)
    reports += prints(DAYS[1], *[52] * 12) + prints(DAYS[1], 46, maturity=OLDER)
    reports += prints(DAYS[2], *[65] * 12) + prints(DAYS[2], level, maturity=OLDER, factor=factor)
    assert closes(reports, OLDER) == [46, level][: 1 + is_kept]


@pytest.mark.parametrize(
    ("stated", "standing"),
    [
        ([100, 99, 100, 100, 100], [100] * 5),
        ([100, 99, 99, 100, 99, 99], [100, 99, 99, 99, 99, 99]),
        ([100, 99, 100, 100, 99, 99, 99], [100, 100, 100, 100, 99, 99, 99]),
        ([100, 97, 99, 99, 99], [100, 99, 99, 99, 99]),
    ],
)
def test_a_factor_falls_only_where_the_next_days_agree(stated, standing):
    assert 100 * confirmed(np.array(stated) / 100) == approx(standing)


@pytest.mark.parametrize(
    ("main", "crossover", "financials"),
    [
        ({"code": "2I666VDK8"}, {"code": "2I667KJT1"}, {"code": "2I667DAB1"}),
        ({"asset": "ITRAXX EUROPE S40"}, {"asset": "ITRAXX XOVER S40"}, {"asset": "SNR FIN S40"}),
        ({}, {"coupon": 0.05}, {"code": "iTraxx Europe Sub Financials"}),
    ],
    ids=["code", "name", "coupon"],
)
def test_the_older_layout_keeps_europes_indices_apart(main, crossover, financials):
    older = {"fisn": "Credit:Index:iTraxx:iTraxxEurope", "maturity": "2028-12-20"}
    reports = []
    for level, cells in ((60, main), (330, crossover), (70, financials)):
        for one in prints(date(2024, 1, 23), level, **older | {"code": "", "asset": ""} | cells):
            reports.append({name: cell for name, cell in one.items() if name != "underlier"})
    headers = [*HEADERS[:-2], "Product name", "Underlier ID-Leg 1", "Underlying Asset Name"]
    for index, level in (("iTraxx Europe", 0.006), ("iTraxx Europe Crossover", 0.033)):
        assert quotes(reports, index, headers=headers)["level"].to_list() == approx([level])


@pytest.mark.parametrize("notional", ["25.000.000", "25000000", "25.000.000,00"])
def test_a_file_saved_with_decimal_commas_reads_the_same(notional):
    common = {"coupon": "0,01", "notional": notional, "factor": "0,992"}
    tranche = {"fisn": "NA/CDS Corp Idx Tra", "payments": "5125000,125", "payment_types": "UFRO"}
    reports = [report(DAYS[0], "15:00", spread="0,005125", **common)]
    reports.append(report(DAYS[0], "15:00", **common | tranche))
    with_points = [
        one | {name: str(one[name]).replace(",", ".") for name in (*common, "spread", "payments")}
        for one in reports
    ]
    expected = quotes([one | {"notional": "25,000,000"} for one in with_points])
    assert expected["level"][0] == 0.005125
    assert len(expected) == 2
    assert quotes(reports, separator=";").equals(expected)


@pytest.mark.parametrize(
    ("day", "days"),
    [
        (date(2025, 3, 18), 89),
        (date(2025, 3, 19), 0),
        (date(2025, 3, 20), 1),
        (date(2025, 9, 19), 92),  # the 20th is a Saturday, so this is no eve
        (date(2025, 9, 22), 1),
    ],
)
def test_nothing_has_accrued_on_the_eve_of_a_coupon(day, days):
    payment = {"payments": 25e6 * (0.27 - 0.01 * days / 360), "payment_types": "UFRO"}
    trade = report(day, "15:00", fisn="NA/CDS Corp Idx Tra", **payment)
    assert quotes([*prints(day, 52), trade]).drop_nulls("attach")["level"].item() == approx(0.27)


@pytest.mark.parametrize("family", ["CDX.NA.IG", None])
def test_nothing_is_kept_of_the_rows_and_columns_that_are_not_used(family):
    used = prints(DAYS[0], *[50] * 20)
    unused = [
        report(DAYS[0], "15:00", action=action, original=original, underlier="CMBX.NA.AAA")
        for action, original in [("NEWT", ""), ("MODI", 1), ("TERM", 2)] * 50
    ]
    plain = read_file(Path(write_joined(used)), family)
    wide = [one | {"remark": "x" * 500} for one in used + unused]
    padded = read_file(Path(write_joined(wide, headers=[*HEADERS, "Remark"])), family)
    assert padded.equals(plain)
