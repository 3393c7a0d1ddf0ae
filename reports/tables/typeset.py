"""Tables for a paper, with the figures and units that the terminal shows."""

import re

import polars as pl

from backtest.inputs.printing import printable
from backtest.reports.tables import cells

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "²": "$^2$",
}


def markdown_text(text: str) -> str:
    """Escape text so that it never reads as markup, a formula, an entity or a link."""
    return re.sub(
        r"[\\|*_`<>\[\]~$#@]|&(?=[#\w]+;)|:(?=//)|(?<=www)\.", r"\\\g<0>", printable(text)
    )


def latex_text(text: str) -> str:
    escaped = printable(text).translate(str.maketrans(_LATEX))
    return re.sub(r"^-(?=\d)", "$-$", re.sub(r"([-!?])(?=[-`])", r"\1{}", escaped))


def markdown(table: pl.DataFrame) -> str:
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        return "| " + " | ".join(map(markdown_text, texts)) + " |\n"

    rule = "|" + "".join("--:|" if is_number else ":--|" for is_number in grid.numeric) + "\n"
    return line(grid.headings) + rule + "".join(map(line, grid.rows))


def latex(table: pl.DataFrame) -> str:
    """A `tabular` that needs no package."""
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        return " & ".join(map(latex_text, texts)) + r" \\"

    alignment = "".join("r" if is_number else "l" for is_number in grid.numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", line(grid.headings), r"\hline"]
    return "\n".join([*lines, *map(line, grid.rows), r"\hline", r"\end{tabular}", ""])
