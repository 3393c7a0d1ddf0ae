"""Each strategy's colour, which follows from its label, and so is the same from run to run."""

import zlib
from collections.abc import Sequence

COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#117733", "#332288", "#882255", "#999933", "#44AA99"),
)
"""Okabe and Ito's, which colour-blind readers can tell apart, and then some of Paul Tol's."""

GREY = "#8A8A8A"
INK = "#222222"

_BUILT_IN = (
    *("risk-minimizing", "copula-delta", "vod", "spread-delta", "variance-optimal"),
    *("cost-optimal", "recorded", "regression", "adjusted-delta", "copula-vod", "two-maturity"),
)


def colours_of(labels: Sequence[str]) -> dict[str, str]:
    """Return a colour for each label.

    Where two labels would share a colour, the later in the alphabet takes the next free one.
    """
    chosen = {label: COLOURS[_BUILT_IN.index(label)] for label in labels if label in _BUILT_IN}
    chosen["unhedged"] = GREY
    for label in sorted(set(labels) - chosen.keys()):
        first = zlib.crc32(label.encode(errors="replace")) % len(COLOURS)
        in_turn = COLOURS[first:] + COLOURS[:first]
        chosen[label] = next((one for one in in_turn if one not in chosen.values()), in_turn[0])
    return {label: chosen[label] for label in labels}
