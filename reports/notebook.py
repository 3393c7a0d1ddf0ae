"""A run in a notebook's cell: the answer, the main figure and the summary."""

import base64
from html import escape

from backtest.reports.figures import run_figures
from backtest.reports.findings import verdict
from backtest.reports.tables import cells
from backtest.store.run import SavedRun


def html(run: SavedRun) -> str:
    main = "comparison" if run.manifest.paths > 1 else "tracking_error"
    image = base64.b64encode(run_figures.rendered(run, [main])[0][1]).decode()
    grid = cells.grid(cells.comparison(run.summary))

    def row(tag: str, texts: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    rows = row("th", grid.headings) + "".join(row("td", each) for each in grid.rows)
    findings = "".join(f"<li>{escape(finding)}</li>" for finding in verdict.findings(run))
    return (
        f"<h3>{escape(verdict.headline(run))}</h3>"
        f"<p>{escape(run.title)}: {escape(verdict.setting(run))}</p>"
        f"<ul>{findings}</ul>"
        f'<img width="860" alt="The hedge errors" src="data:image/png;base64,{image}">'
        f"<table>{rows}</table>"
    )
