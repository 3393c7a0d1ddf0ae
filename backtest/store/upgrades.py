"""This module fills in what earlier releases did not write in run.json.

No other code knows how old a manifest is. A key that is added to a manifest gets its value for
older folders here.
"""

from typing import Any

from backtest.notes import Topic

Json = dict[str, Any]

_OF_RUNS_AND_SWEEPS: Json = {"folder": ".", "inputs": None, "passed": [], "seed": None}
_OF_RUNS: Json = {
    "horizon": None,
    "currency": None,
    "books": [],
    "modelled": [],
    "bespokes": [],
    "statistics": [],
}
_OF_TRANCHES: Json = {"portfolio": None}
_OF_STRATEGIES: Json = {"no_trade_band": None}
_ROLES = {"unhedged": "unhedged", "recorded": "recorded", "copula-delta": "market-delta"}


def upgraded(saved: Json) -> Json:
    """Return the content of a run.json with every key that this release would have written."""
    if "notes" not in saved:
        saved = saved | {"notes": _notes(saved)}
    if saved["kind"] in ("run", "sweep"):
        saved = _OF_RUNS_AND_SWEEPS | saved
    if saved["kind"] == "run":
        saved = _OF_RUNS | {"recorded": saved["model"] == "history"} | saved
        saved["tranches"] = [_OF_TRANCHES | tranche for tranche in saved["tranches"]]
        saved["strategies"] = [
            _OF_STRATEGIES | {"role": _ROLES.get(strategy["kind"], "hedge")} | strategy
            for strategy in saved["strategies"]
        ]
    return saved


def _notes(saved: Json) -> list[Json]:
    """Return a note for each bare warning. Only those listed as cautions have a known topic."""
    cautions = saved.get("cautions", [])
    return [
        {"topic": Topic.DOUBT if text in cautions else Topic.UNSORTED, "text": text}
        for text in saved["warnings"]
    ]
