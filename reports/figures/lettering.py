"""Names in figures: cut so that they stay distinct, and set in a font that has their letters."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from backtest.inputs.printing import printable

_USUAL = "DejaVu Sans"  # which comes with matplotlib
_PREFERRED = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "IPAexGothic")
_NO_FONT = "Some letters are drawn as boxes: install a font that has them, such as Noto Sans CJK."


def width(text: str) -> int:
    """Return the room that the text takes, in Latin letters. A Japanese letter takes two."""
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def short(label: str, most: int = 26) -> str:
    """Return the label, cut at its end if it is wider than `most`."""
    label = printable(label)
    if width(label) <= most:
        return label
    label = label[:most]
    while width(label) >= most:
        label = label[:-1]
    return label + "…"


def shortened(labels: Sequence[str], most: int = 26) -> list[str]:
    """Return the labels, cut to the width `most`, so that those that differ still do.

    Labels that begin alike lose their middle. If that does not part them, they are numbered.
    """
    cut = {label: short(label, most) for label in labels}
    texts = {}
    for label, text in cut.items():
        alike = [printable(other) for other in cut if cut[other] == text]
        texts[label] = text
        if len(alike) > 1 and width(printable(label)) > most:
            shared = os.path.commonprefix(alike)  # noqa: RUF071
            last_word = max(map(shared.rfind, " -_")) + 1
            start = last_word if len(shared) - last_word <= most // 4 else len(shared)
            head = short(label, max(most // 2, 2))
            texts[label] = head + short(printable(label)[start:], max(most - width(head), 2))
    if max(Counter(texts.values()).values(), default=1) > 1:
        texts = {
            label: f"{number}: {short(text, max(most - 3, 2))}"
            for number, (label, text) in enumerate(texts.items(), 1)
        }
    return [texts[label] for label in labels]


def _families() -> list[str]:
    """Return the machine's font families, with the usual one first."""
    names = {font.name for font in font_manager.fontManager.ttflist}
    # A last-resort font has a box for every letter.
    others = sorted(name for name in names if not name.startswith(("Last", ".Last")))
    return [_USUAL, *(name for name in _PREFERRED if name in names), *others]


@cache
def _letters_of(family: str) -> frozenset[int]:
    """Return the code points that the family draws, which are none if its file is unreadable."""
    file = next(font.fname for font in font_manager.fontManager.ttflist if font.name == family)
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def set_fonts(figure: Figure, texts: Iterable[Text]) -> None:
    """Give each text the fonts that its letters need, or say on the figure that there is none."""
    for text in texts:
        if text.get_text().isascii():
            continue
        missing = set(map(ord, text.get_text()))
        needed = []
        for family in _families():
            if family == _USUAL or missing & _letters_of(family):
                needed.append(family)
                missing -= _letters_of(family)
            if not missing:
                break
        if len(needed) > 1:
            text.set_fontfamily(needed)
        if missing and _NO_FONT not in (other.get_text() for other in figure.texts):
            figure.text(0.995, 0.0, _NO_FONT, ha="right", va="bottom", fontsize=6)
