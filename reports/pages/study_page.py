"""The report of the public study, as a page and as a LaTeX fragment."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.notes import Note, Topic, bearing_on_answer, merged
from backtest.reports.pages import html
from backtest.reports.pages.document import Exhibit, Report, Section
from backtest.reports.pages.fragments import FRAGMENTS
from backtest.reports.tables import study_tables

TITLE = "The public study"
INFERRED = Note(
    Topic.ASSUMPTION,
    "The reports give no strikes. Each trade's tranche is inferred from its price, so every "
    "figure here rests on that inference.",
)
_LATEX, _as_latex = FRAGMENTS["latex"]
FILES = (html.PAGE, _LATEX)

_SLOPES = (
    "This is the slope of the tranche's P&L on its hedge's losses, ± one standard error. Above "
    "one, the hedge was too small."
)
_NOISE = (
    "This is the share of the mean square that reverses in the next period, as errors in prices "
    "do, ± one standard error. Hedging cannot remove it."
)
_METHOD = (
    "Each index is studied in its December series with most sorted trades, from the day by which "
    "all four tranches had traded. Each tranche is hedged with its own index at every close, with "
    "no costs.",
    "The adjusted delta and the regression look back 60 periods, and warm up on as much of the "
    "six months before the start as the reports have. The local intensity is refitted weekly, "
    "with a spread volatility of 50%, and its hedge is the risk-minimizing one.",
    "Rates are flat, at 4% for CDX and 2.5% for iTraxx. Names are equal, and recover 40%, or 30% "
    "in CDX HY. A fall in an index's factor is a default at that recovery.",
    "Most tranches trade on few days. In between, the copula marks them, and the hedges are "
    "worked out from those marks, which may favour the copula delta.",
    "The best set holds the hedges that cannot be told from the best at the 5% level. Each index's "
    "run is saved in a folder beside this report, and `backtest report` draws its own page.",
)


def files(
    study: pl.DataFrame, notes: Sequence[Note], of_runs: Mapping[str, Sequence[Note]]
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each file. `of_runs` has each index's own warnings."""
    whole = report(study, notes, of_runs)
    yield html.PAGE, html.render(whole, {})
    yield _LATEX, _as_latex(whole, {}).encode()


def findings(study: pl.DataFrame) -> list[str]:
    """Return a sentence on each hedge, from the tranches that have enough periods to judge it."""
    judged = study.drop_nulls(["best_set", "residual_volatility"])
    if judged.is_empty():
        return [
            f"No tranche has {FEWEST_PERIODS} periods between trades, so these reports are too few "
            "to judge any hedge, and the figures show nothing."
        ]
    sentences = []
    for rows in judged.partition_by("strategy"):
        name = rows["strategy"][0]
        best = f"is in the best set for {rows['best_set'].sum()} of {len(rows)} tranches"
        if not rows["residual_low"].count():
            sentences.append(f"Not hedging {best}.")
            continue
        least, median, most = (
            f"{rows['residual_volatility'].quantile(level, 'linear'):.0%}" for level in (0, 0.5, 1)
        )
        sentences.append(
            f"The {name} leaves {median} of the risk in the median tranche, and from {least} to "
            f"{most} across them. It {best}."
        )
    short = study.filter(pl.col("best_set").is_null()).unique(
        ["index", "tranche"], keep="first", maintain_order=True
    )
    if labels := [
        f"{index} {tranche}" for index, tranche in short.select("index", "tranche").rows()
    ]:
        sentences.append(
            f"Tranches with fewer than {FEWEST_PERIODS} periods between trades are not counted: "
            f"{', '.join(labels)}."
        )
    return sentences


def report(
    study: pl.DataFrame, notes: Sequence[Note], of_runs: Mapping[str, Sequence[Note]]
) -> Report:
    """Return the findings and the sections, from the table `study`."""
    indices = study_tables.by_index(study)
    main = [
        Exhibit(
            heading,
            f"From {rows['start'][0]} to {rows['end'][0]}. {study_tables.CAPTION}",
            study_tables.residual_volatility(rows),
        )
        for heading, rows in indices.items()
    ]

    def with_errors(column: str, text: str) -> list[Exhibit]:
        if not study[column].count():
            return [
                Exhibit(items=[f"This needs {FEWEST_PERIODS} periods, and no tranche has them."])
            ]
        tables = (
            Exhibit(heading, table=study_tables.with_errors(rows, column))
            for heading, rows in indices.items()
        )
        return [Exhibit(items=[text]), *tables]

    warnings = [
        Exhibit(
            f"The warnings of {family}", items=[note.text for note in merged(own)], is_detail=True
        )
        for family, own in of_runs.items()
    ]
    return Report(
        title=TITLE,
        headline="The risk that index hedges left in standard tranches",
        setting=f"On DTCC's public trade reports, from {study['start'].sort()[0]} to "
        f"{study['end'].sort()[-1]}",
        findings=findings(study),
        warnings=bearing_on_answer(notes),
        sections=[
            Section("Residual volatility", main),
            Section("Hedge slopes", with_errors("hedge_slope", _SLOPES)),
            Section("The share of noise", with_errors("noise_share", _NOISE)),
            Section("Method and data", [Exhibit(items=_METHOD), *warnings]),
        ],
    )
