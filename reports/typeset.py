"""Tables for a paper, with the figures and units that the terminal shows."""

import re

import polars as pl

from backtest.inputs.printing import printable

from . import cells

_LATEX = {each: "\\" + each for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "²": "$^2$",
}


def markdown(table: pl.DataFrame) -> str:
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        escaped = (re.sub(r"[\\|*_`<\[]", r"\\\g<0>", printable(each)) for each in texts)
        return "| " + " | ".join(escaped) + " |\n"

    rule = "|" + "".join("--:|" if each else ":--|" for each in grid.numeric) + "\n"
    return line(grid.headings) + rule + "".join(map(line, grid.rows))


def latex(table: pl.DataFrame) -> str:
    """A `tabular` that needs no package."""
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        escaped = (printable(each).translate(str.maketrans(_LATEX)) for each in texts)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", each) for each in escaped) + r" \\"

    alignment = "".join("r" if each else "l" for each in grid.numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", line(grid.headings), r"\hline"]
    return "\n".join([*lines, *map(line, grid.rows), r"\hline", r"\end{tabular}", ""])
