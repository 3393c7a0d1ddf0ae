"""The first screen's panel for each tranche: its leading hedge's figures, and a bar for each."""

from backtest.accounting.ranking import LEVEL
from backtest.reports.figures.colours import colours_of
from backtest.reports.findings.ranking import Lead, Ranking, Row, is_thin, rankings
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
        self._is_in_money = ranking.tranche in money.with_notional(run)
        self._is_one_path = self._row["paths"] == 1 and not self._row["is_exact"]
        self._of_what = "" if self._is_in_money else "of notional, "

    def amount(self, share: float) -> str:
        if self._is_in_money:
            return money.amount(share * self._row["notional"], self._run.manifest.currency)
        return cells.percent(share)

    @property
    def measure(self) -> str:
        if self._row["daily_pnl_rms"] is not None:
            return "RMS P&L from date to date"
        return "absolute P&L" if self._is_one_path else "RMS error after costs"

    def risk(self) -> KeyFigure:
        row = self._row
        if self._ranking.lead is Lead.UNQUOTED:
            return KeyFigure("Risk left", "", "no two dates have real quotes")
        evidence = "exact" if row["is_exact"] else "too little data for an interval"
        if not row["is_exact"] and None not in (row["ranked_low"], row["ranked_high"]):
            low, high = self.amount(row["ranked_low"]), self.amount(row["ranked_high"])
            evidence = f"95% interval {low} to {high}"
        return KeyFigure("Risk left", self.amount(row["rmse"]), self._of_what + evidence)

    def _ratio(self, other: Row | None, absent: str) -> float | str:
        """Return the ratio of the leader's risk to the other's, or else why there is none."""
        if other is None:
            return absent
        if self._ranking.lead is Lead.UNQUOTED or is_thin(other) or is_thin(self._row):
            return "too little data to tell"
        if other["rmse"] < max(LEVEL, self._row["rmse"] / 1000):
            return "that has next to no risk"
        return float(self._row["rmse"] / other["rmse"])

    def against_unhedged(self) -> KeyFigure:
        unhedged = next((row for row in self._ranking.rows if row["role"] == "unhedged"), None)
        ratio = self._ratio(unhedged, "unhedged was not run")
        if isinstance(ratio, str):
            return KeyFigure("Against unhedged", "", ratio)
        return KeyFigure(
            "Against unhedged", cells.figure(100 * ratio, 2) + "%", "of its risk is left"
        )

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
        return KeyFigure(name, f"{ratio:.2f}×", f"the risk of {best['strategy']}")

    def cost(self) -> KeyFigure:
        remark = "paid in all" if self._row["paths"] == 1 else "on average"
        return KeyFigure("Cost", self.amount(self._row["cost"]), self._of_what + remark)

    def worst_loss(self) -> KeyFigure:
        row = self._row
        if row.get("drawdown") is not None:
            return KeyFigure(
                "Worst loss", self.amount(row["drawdown"]), self._of_what + "from a peak"
            )
        where = f"on the worst of {row['paths']:,} paths" if row["paths"] > 1 else "on this path"
        if row["worst"] >= 0:
            return KeyFigure("Worst loss", "none", where)
        return KeyFigure("Worst loss", self.amount(-row["worst"]), self._of_what + where)

    def bars(self) -> list[Bar]:
        """The best hedges, and the worst, which sets the scale."""
        if self._ranking.lead is Lead.UNQUOTED:
            return []
        table = cells.as_ranked(self._run.summary).filter(tranche=self._ranking.tranche)
        rows = table.sort("rmse", maintain_order=True).to_dicts()
        rows = rows[: _MOST_BARS - 1] + rows[_MOST_BARS - 1 :][-1:]
        top = max(max(row["ranked_high"] or 0.0, row["rmse"]) for row in rows) or 1.0
        colours = colours_of(self._run.strategies)
        bars = []
        for row in rows:
            interval = None
            if not row["is_exact"] and row["ranked_low"] is not None:
                interval = (row["ranked_low"] / top, (row["ranked_high"] or top) / top)
            label = row["strategy"]
            bars.append(
                Bar(label, colours[label], self.amount(row["rmse"]), row["rmse"] / top, interval)
            )
        return bars


def panels(run: SavedRun) -> dict[str, Panel]:
    by_tranche = {}
    for ranking in rankings(run):
        own = _Figures(run, ranking)
        figures = [
            own.risk(),
            own.against_unhedged(),
            own.against_the_best(),
            own.cost(),
            own.worst_loss(),
        ]
        bars = own.bars()
        caption = own.measure + ", with its 95% interval" * any(bar.interval for bar in bars)
        standing = _STANDING.get(ranking.lead, ", which may lead by luck")
        hedge = f"with {ranking.leader['strategy']}{standing}"
        by_tranche[ranking.tranche] = Panel(
            ranking.tranche, hedge, figures, caption * bool(bars), bars
        )
    return by_tranche
