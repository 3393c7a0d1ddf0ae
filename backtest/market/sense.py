"""Checking that quotes make sense together, since a wrong unit reads as well as a right one."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from backtest.market.quote import Quote
from backtest.market.record import Pillar, SeriesDay
from backtest.market.timeline import HeldContracts, Timeline
from backtest.notes import Note, Topic

_MARGIN = 1.5  # the bounds take no account of discounting or of the timing of losses
_WIDEST_INDEX = 0.25  # no index has traded this wide
_FURTHEST_REFERENCE = 1.6  # as a multiple of the close

_TOO_HIGH = "is dearer than the whole index allows"
_TOO_LOW = "is cheaper than any model allows"
_UNITS = "check model.quotes.unit, upfront_unit, upfront_coupon and quoted_as"
_OF_REPORTS = "It may be a misprint; `backtest inspect` draws the trades"
_CAUSES = {
    _TOO_HIGH: f"It may be a spread or a price that was read as an upfront; {_UNITS}",
    _TOO_LOW: f"It may be an upfront that was read as a spread, or at the wrong coupon; {_UNITS}",
    "has a reference far from the index": 'The Ref may be a price: head it "Ref price"',
    "stands for a spread above 2,500 bp": 'It may be a spread; set model.quotes.unit = "bp"',
}


def check_sense(
    days: Sequence[Mapping[int, SeriesDay]],
    holder: HeldContracts,
    timeline: Timeline,
    is_from_reports: bool,
) -> None:
    """Warn of quotes that cannot be right. No key changes how trade reports are read."""
    cleaner = timeline.cleaner
    by_fault: dict[tuple[str, str], list[int]] = {}
    sources: dict[tuple[str, str], str] = {}
    for row in range(cleaner.first, len(days)):
        for key, series in days[row].items():
            if is_from_reports and key not in holder.held_series:
                continue
            for quote, fault in _faults(series, float(timeline.times[row]), holder.horizon):
                if quote.date == cleaner.days[row]:
                    label = "index" if quote.contract.width == 1 else quote.contract.label
                    by_fault.setdefault((label, fault), []).append(row)
                    sources.setdefault((label, fault), quote.source)
    for (label, fault), rows in by_fault.items():
        cleaner.report("implausible", label, np.isin(np.arange(len(days)), rows), "used as it is")
        cause = _OF_REPORTS if is_from_reports else _CAUSES[fault]
        timeline.notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"On {len(rows)} date(s) the quote of {label} {fault}, first in "
                f"{sources[label, fault]}. {cause}.",
            )
        )


def _faults(series: SeriesDay, now: float, horizon: float) -> Iterator[tuple[Quote, str]]:
    for pillar in series.index:
        if pillar.quote.is_upfront and pillar.spread > _WIDEST_INDEX:
            yield pillar.quote, "stands for a spread above 2,500 bp"
    for maturity, ladder in series.ladders.items() if series.index else ():
        end = maturity or horizon
        index = min(series.index, key=lambda pillar: abs(pillar.maturity - end))
        for quote in ladder if end > now and abs(index.maturity - end) < 1 else ():
            if fault := _fault(quote, index, end - now):
                yield quote, fault


def _fault(quote: Quote, index: Pillar, life: float) -> str | None:
    """No tranche can expect to lose more than the pool does, and the equity loses at its rate."""
    if quote.reference and abs(math.log(quote.reference / index.spread)) > math.log(
        _FURTHEST_REFERENCE
    ):
        return "has a reference far from the index"
    if quote.convention == "base_correlation":
        return None
    upfront, coupon = quote.as_upfront
    pool_loss = -math.expm1(-index.spread * life)
    least_loss = upfront if quote.is_upfront else -math.expm1(-coupon * life) / _MARGIN
    most_loss = upfront + coupon * life * 1.05
    if least_loss > min(_MARGIN * pool_loss / quote.contract.detach, 1.0):
        return _TOO_HIGH
    if most_loss < (pool_loss / _MARGIN if quote.contract.attach == 0 else 0.0):
        return _TOO_LOW
    return None
