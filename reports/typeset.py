"""Tables for a paper, with the figures and units that the terminal shows."""

import re

import polars as pl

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


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def markdown(table: pl.DataFrame) -> str:
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        escaped = (re.sub(r"[\\|*_`<\[]", r"\\\g<0>", _one_line(each)) for each in texts)
        return "| " + " | ".join(escaped) + " |\n"

    rule = "|" + "".join("--:|" if each else ":--|" for each in grid.numeric) + "\n"
    return line(grid.headings) + rule + "".join(map(line, grid.rows))


def latex(table: pl.DataFrame) -> str:
    """A `tabular` that needs no package."""
    grid = cells.grid(table)

    def line(texts: list[str]) -> str:
        escaped = (_one_line(each).translate(str.maketrans(_LATEX)) for each in texts)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", each) for each in escaped) + r" \\"

    alignment = "".join("r" if each else "l" for each in grid.numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", line(grid.headings), r"\hline"]
    return "\n".join([*lines, *map(line, grid.rows), r"\hline", r"\end{tabular}", ""])
