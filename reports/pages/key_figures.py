"""The first screen's panel for each tranche: its leading hedge's figures, and a bar for each."""

import polars as pl

from backtest.accounting.ranking import LEVEL
from backtest.reports.figures.colours import colours_of
from backtest.reports.findings.ranking import Lead, Ranking, Row, is_thin, rankings
from backtest.reports.findings.words import counted, is_final_pnl
from backtest.reports.pages.document import Bar, KeyFigure, Panel
from backtest.reports.tables import cells, money
from backtest.store.run import SavedRun

_MOST_BARS = 12
_STANDING = {
    Lead.ALONE: "",
    Lead.EXACT: ", the leading hedge",
    Lead.BEYOND_NOISE: ", the leading hedge",
    Lead.LEVEL: ", level with another",
    Lead.WITHIN_NOISE: ", within noise of another",
}


class _Figures:
    def __init__(self, run: SavedRun, ranking: Ranking) -> None:
        self._run = run
        self._ranking = ranking
        self._row = ranking.leader
        self._table = cells.as_shown(run.summary).filter(tranche=ranking.tranche)
        self._is_in_money = ranking.tranche in money.with_notional(run)
        self._is_final_pnl = is_final_pnl(self._row)
        self._is_sparse = cells.is_sparse(self._table)
        self._unhedged = next((row for row in ranking.rows if row["role"] == "unhedged"), None)
        self._of_what = "" if self._is_in_money else "of notional, "

    def amount(self, share: float) -> str:
        if self._is_in_money:
            return money.amount(share * self._row["notional"], self._run.manifest.currency)
        return cells.percent(share)

    @property
    def measure(self) -> str:
        if self._row["daily_pnl_rms"] is not None:
            return cells.period_measure(self._table)
        return "absolute final P&L" if self._is_final_pnl else "RMS error after costs"

    def risk(self) -> KeyFigure:
        row = self._row
        if self._ranking.lead is Lead.UNQUOTED:
            return KeyFigure("Risk left", "", "no two dates have real quotes")
        if self._is_final_pnl:
            remark = self._of_what + "up or down, at the end of this one path"
            return KeyFigure("Distance from zero", self.amount(row["rmse"]), remark)
        evidence = "exact" if row["is_exact"] else "too little data for an interval"
        if not row["is_exact"] and None not in (row["ranked_low"], row["ranked_high"]):
            low, high = self.amount(row["ranked_low"]), self.amount(row["ranked_high"])
            evidence = f"95% interval {low} to {high}"
        if row["is_exact"] and (
            bound := self._table.filter(strategy=row["strategy"])["rmse_se"][0]
        ):
            evidence = f"± {self.amount(bound)}, the solver's bound"
        remark = self._of_what + evidence + self._periods()
        return KeyFigure("Risk left", self.amount(row["rmse"]), remark)

    def _periods(self) -> str:
        """Return the clause on how many periods a history's figure rests on, and how long."""
        count = self._row.get("periods")
        if not count:
            return ""
        clause = f"; over {counted(count, 'period')}"
        median, longest = self._row.get("period_days"), self._row.get("longest_period_days")
        if median is None or longest is None:
            return clause
        if median == longest:
            return f"{clause} of {counted(longest, 'day')}"
        usual, most = counted(median, "day"), counted(longest, "day")
        return f"{clause}, of {usual} at the median and {most} at most"

    def on_marks(self) -> list[KeyFigure]:
        """Return the daily figure on all marks, if some of them are no real quotes."""
        row = self._row
        if row.get("marked_pnl_rms") is None or not self._is_sparse:
            return []
        remark = f"RMS P&L on all marks, of which {cells.share(row['modelled_share'])} are modelled"
        if self._unhedged and (unhedged := self._unhedged["marked_pnl_rms"] or 0) >= LEVEL:
            remark += f"; {cells.figure(100 * row['marked_pnl_rms'] / unhedged, 2)}% of unhedged's"
        amount = self.amount(row["marked_pnl_rms"])
        return [KeyFigure("Daily, on marks", amount, self._of_what + remark)]

    def _ratio(self, other: Row | None, absent: str) -> float | str:
        """Return the ratio of the leader's risk to the other's, or else why there is none."""
        if other is None:
            return absent
        if self._ranking.lead is Lead.UNQUOTED or is_thin(other) or is_thin(self._row):
            return "too little data to tell"
        if other["rmse"] < max(LEVEL, self._row["rmse"] / 1000):
            return "that ends at next to zero" if self._is_final_pnl else "that has next to no risk"
        return float(self._row["rmse"] / other["rmse"])

    def against_unhedged(self) -> KeyFigure:
        ratio = self._ratio(self._unhedged, "unhedged was not run")
        if isinstance(ratio, str):
            return KeyFigure("Against unhedged", "", ratio)
        remark = f"of its {self.measure if self._is_sparse else 'risk'} is left"
        if self._is_final_pnl:
            remark = "as far from zero at the end"
        return KeyFigure("Against unhedged", cells.figure(100 * ratio, 2) + "%", remark)

    def against_the_best(self) -> KeyFigure:
        name = "Against the best possible"
        best = self._row if self._row.get("is_yardstick") else self._ranking.yardstick
        absent = (
            "none is known on history"
            if self._run.manifest.recorded
            else "no optimal hedge was run"
        )
        ratio = self._ratio(best, absent)
        if best is None or isinstance(ratio, str):
            return KeyFigure(name, "", str(ratio))
        what = "as far from zero as" if self._is_final_pnl else "the risk of"
        return KeyFigure(name, f"{ratio:.2f}×", f"{what} {best['strategy']}")

    def cost(self) -> KeyFigure:
        remark = "paid in all" if self._row["paths"] == 1 else "on average"
        if self._ranking.tranche in self._run.books:
            remark += ", with the book's own trades"
        return KeyFigure("Cost", self.amount(self._row["cost"]), self._of_what + remark)

    def _drawdown(self) -> float:
        """Return the one path's largest fall from a peak, which earlier releases did not save."""
        if self._row.get("drawdown") is not None:
            return float(self._row["drawdown"])
        dates = self._run.dates.filter(tranche=self._row["tranche"], strategy=self._row["strategy"])
        pnl = pl.col("mean")
        return float(dates.select((pnl.clip(0).cum_max() - pnl).max()).item())

    def worst_loss(self) -> KeyFigure:
        row = self._row
        if row["paths"] == 1:
            if not (drawdown := self._drawdown()):
                return KeyFigure("Worst loss", "none", "on this path")
            return KeyFigure("Worst loss", self.amount(drawdown), self._of_what + "from a peak")
        where = f"on the worst of {row['paths']:,} paths"
        if row["worst"] >= 0:
            return KeyFigure("Worst loss", "none", where)
        return KeyFigure("Worst loss", self.amount(-row["worst"]), self._of_what + where)

    def bars(self) -> list[Bar]:
        """Return a bar for the best hedges, the recorded ones, and the worst, for its scale."""
        if self._ranking.lead is Lead.UNQUOTED:
            return []
        rows = self._table.sort("rmse", maintain_order=True).to_dicts()
        kept = {self._row["strategy"], rows[-1]["strategy"], *self._run.recorded_hedges}
        rows = [
            row for rank, row in enumerate(rows, 1) if rank < _MOST_BARS or row["strategy"] in kept
        ]
        ranked = {row["strategy"] for row in self._ranking.rows}
        top = max(max(row["ranked_high"] or 0.0, row["rmse"]) for row in rows) or 1.0
        colours = colours_of(self._run.strategies)
        bars = []
        for row in rows:
            interval = None
            if not row["is_exact"] and row["ranked_low"] is not None:
                interval = (row["ranked_low"] / top, (row["ranked_high"] or top) / top)
            label = row["strategy"]
            colour = colours[label]
            if row.get("is_yardstick") or label not in ranked:
                label += " (yardstick)"
            bars.append(Bar(label, colour, self.amount(row["rmse"]), row["rmse"] / top, interval))
        return bars


def panels(run: SavedRun) -> dict[str, Panel]:
    by_tranche = {}
    for ranking in rankings(run):
        own = _Figures(run, ranking)
        figures = [
            own.risk(),
            own.against_unhedged(),
            *own.on_marks(),
            own.against_the_best(),
            own.cost(),
            own.worst_loss(),
        ]
        bars = own.bars()
        caption = own.measure + ", with its 95% interval" * any(bar.interval for bar in bars)
        standing = _STANDING.get(ranking.lead, ", which may lead by luck")
        if is_final_pnl(ranking.leader) and ranking.lead is Lead.ONE_PATH:
            standing = ", which ends closest to zero"
        hedge = f"with {ranking.leader['strategy']}{standing}"
        by_tranche[ranking.tranche] = Panel(
            ranking.tranche, hedge, figures, caption * bool(bars), bars
        )
    return by_tranche
