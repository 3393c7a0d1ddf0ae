"""A report's findings and its main tables and figures, to go into a document of one's own."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from backtest.reports.pages.document import Exhibit, Files, Report
from backtest.reports.tables import typeset

_ROWS_PER_TABLE = 36  # as a tabular does not break across pages
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SIGNS = {
    "−": "$-$",
    "–": "--",
    "—": "---",
    "…": r"\ldots{}",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
}
_SIGNS |= {letter: letter for letter in "ßæÆøØœŒłŁ‘’“”"}

# It is scaled down only if it is too wide.
_FITTED = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


def _main(report: Report, files: Files) -> Iterator[tuple[str, list[Exhibit]]]:
    for title, exhibits in report.shown(files):
        main = [
            exhibit
            for exhibit in exhibits
            if not exhibit.is_detail
            and (exhibit.has_table or exhibit.drawn(files) or not exhibit.chart)
        ]
        if main:
            yield title, main


def _for_pdflatex(character: re.Match[str]) -> str:
    """A character that it has no glyph for is written as its code."""
    sign = character[0]
    letter, *accents = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and len(accents) == 1 and accents[0] in _ACCENTS and ord(sign) < 0x180:
        return sign
    if greek := _GREEK.fullmatch(unicodedata.name(sign, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        name = name.capitalize() if greek[1] == "CAPITAL" else name
        if ("α" <= sign <= "ω" and name != "omicron") or name in _CAPITALS.split():
            return f"$\\{name}$"
    return _SIGNS.get(sign, f"{{[}}U+{ord(sign):04X}]")


def latex(report: Report, files: Files) -> str:
    text = typeset.latex_text

    def items(sentences: Sequence[str]) -> list[str]:
        lines = [rf"\item {text(sentence)}" for sentence in sentences]
        return [r"\begin{itemize}", *lines, r"\end{itemize}"] * bool(lines)

    def figure(name: str) -> str:
        size = r"width=\linewidth,height=0.85\textheight,keepaspectratio"
        return rf"\begin{{center}}\includegraphics[{size}]{{figures/{name}.pdf}}\end{{center}}"

    lines = ["% This needs the package graphicx, and the folder figures/ that is beside it."]
    lines += [rf"\section*{{{text(report.title)}}}", rf"\textbf{{{text(report.headline)}}}", ""]
    lines += [text(report.setting), *items(report.findings)]
    if report.warnings:
        lines += [r"\subsection*{Warnings}", *items([note.text for note in report.warnings])]
    lines += [figure(report.figure)] * bool(report.figure)
    for title, exhibits in _main(report, files):
        lines.append(rf"\subsection*{{{text(title)}}}")
        for exhibit in exhibits:
            lines += [rf"\subsubsection*{{{text(exhibit.heading)}}}"] * bool(exhibit.heading)
            lines += [text(exhibit.text), *items(exhibit.items)]
            for rows in () if exhibit.table is None else exhibit.table.iter_slices(_ROWS_PER_TABLE):
                table = typeset.latex(rows).rstrip()
                lines += [r"\begin{center}\small", _FITTED, table + "}", r"\end{center}"]
            lines += map(figure, exhibit.drawn(files))
            lines += [
                rf"\begin{{flushleft}}\texttt{{{text(exhibit.code)}}}\end{{flushleft}}"
            ] * bool(exhibit.code)
            lines.append("")
    return re.sub(r"[^\x00-\x7f]", _for_pdflatex, "\n".join(lines))


def markdown(report: Report, files: Files) -> str:
    def text(words: str) -> str:
        """Nor may it start a list."""
        return re.sub(r"^\s*(\d*)([-+=.)])", r"\1\\\2", typeset.markdown_text(words))

    def items(sentences: Sequence[str]) -> str:
        return "\n".join(f"- {text(sentence)}" for sentence in sentences)

    parts = [f"# {text(report.title)}", f"**{text(report.headline)}**", text(report.setting)]
    parts += [items(report.findings)]
    if report.warnings:
        parts += ["## Warnings", items([note.text for note in report.warnings])]
    parts += [f"![Figure](figures/{report.figure}.png)"] * bool(report.figure)
    for title, exhibits in _main(report, files):
        parts.append(f"## {text(title)}")
        for exhibit in exhibits:
            parts += [f"### {text(exhibit.heading)}"] * bool(exhibit.heading)
            parts += [text(exhibit.text), items(exhibit.items), text(exhibit.code)]
            if exhibit.table is not None and exhibit.has_table:
                parts.append(typeset.markdown(exhibit.table).rstrip())
            parts += (f"![Figure](figures/{name}.png)" for name in exhibit.drawn(files))
    return "\n\n".join(filter(None, parts)) + "\n"


FRAGMENTS = {"latex": ("report.tex", latex), "markdown": ("report.md", markdown)}
"""The name of each format's file, and what writes it."""
