"""Tables at a terminal, from figures written by hand."""

import re

import polars as pl
import pytest
from by_hand import results

from backtest.reports import terminal
from backtest.reports.tables import cells

FIGURES = {"strategy": "a", "rmse": 0.0312, "rmse_se": 0.00123, "predicted_rmse": 0.02}
FIGURES |= {"mean": -0.004, "mean_se": 0.0005, "variance_removed": 0.8765}
PAID = FIGURES | {"cost": 0.0025, "fallbacks": 1.5, "es_99_se": 0.001}
CELLS = ["3.12% ± 0.12%", "2.00%", "87.6%", "-0.400% ± 0.050%", "2.00% ± 0.10%", "0.250%", "1.50"]


def test_the_terminal_shows_each_figure_in_its_unit(capsys):
    terminal.comparison(results([PAID]))
    _, caption, headings, _, figures, *_, sentence = capsys.readouterr().out.splitlines()
    assert caption.endswith("; in % of tranche notional, ± one standard error")
    assert " ".join(headings.split()) == (
        "tranche strategy RMS error if continuous variance removed mean ES 99% cost "
        "fallbacks per path"
    )
    assert re.split(" {2,}", figures.strip())[2:] == CELLS
    assert sentence == "- On 0-3%, a leaves an RMS error after costs of 3.12% of notional."


@pytest.mark.parametrize(
    ("width", "kept", "dropped"),
    [
        (80, [0, 2, 4, 5, 6], "if continuous; mean."),
        (56, [0, 4, 5], "if continuous; variance removed; mean; fallbacks per path."),
        (40, [0, 5], "if continuous; variance removed; mean; ES 99%; fallbacks per path."),
    ],
)
def test_a_narrow_terminal_drops_columns_in_order_and_cuts_no_number(
    capsys, monkeypatch, width, kept, dropped
):
    monkeypatch.setenv("COLUMNS", str(width))
    terminal.comparison(results([PAID]))
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= width
    (figures,) = (line for line in lines if line.startswith("0-3%"))
    assert re.split(" {2,}", figures.strip())[2:] == [CELLS[place] for place in kept]
    assert f"A wider terminal also shows: {dropped}" in " ".join(" ".join(lines).split())


def test_any_other_table_goes_on_in_a_second_block(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    amounts = {f"amount {place}": 1_000_000.0 + place for place in range(5)}
    terminal.show(pl.DataFrame({"name": "Alder"} | amounts), "Risks")
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 40
    assert re.findall(r"1,000,00\d", out) == [f"1,000,00{place}" for place in range(5)]
    assert out.count("Alder") == 2


def test_one_path_has_a_pnl_and_no_standard_error(capsys):
    figures = FIGURES | {"rmse_se": None, "es_99": None, "daily_pnl_rms": 0.001}
    terminal.comparison(results([figures], paths=1, model="history"))
    out = capsys.readouterr().out
    assert "standard error" not in out
    assert "0-3% a -0.400% 0.100%" in " ".join(out.split())


def test_prices_and_risks_are_shown_in_their_units():
    columns = {"par_spread": 0.00365, "upfront": 0.26, "ratio": 15.51, "maturity": 5.0}
    columns |= {"turnover": 31.26, "price": 0.59108, "index_delta": -12.3456}
    assert cells.grid(pl.DataFrame(columns)).rows == [
        ["36.50 bp", "26.000%", "15.5100", "5y", "31.3×", "0.59108", "-12.35"]
    ]


def test_the_interval_of_an_earlier_releases_run_widens_on_few_windows():
    rows = [FIGURES | {"independent_paths": count, "rmse_se": 0.001} for count in (3, None)]
    table = cells.as_ranked(results(rows, paths=10**6).summary)
    assert (table["ranked_high"] - 0.0312).to_list() == pytest.approx([0.004303, 0.00196], abs=1e-6)
