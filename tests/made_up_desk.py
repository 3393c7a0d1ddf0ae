"""A made-up market in two series, and a desk's blotter on it."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
from helpers import changed, kinds

DAYS = [d for n in range(40) if (d := date(2024, 9, 2) + timedelta(n)).weekday() < 5]
ROLL = date(2024, 9, 20)
OLD, NEW = date(2029, 6, 20), date(2029, 12, 20)
EQUITY = {"attach": 0, "detach": 0.03, "coupon": 0.05, "maturity": OLD}
MEZZANINE = {"attach": 0.03, "detach": 0.07, "coupon": 0.01, "maturity": OLD}
DEFAULT = [{"name": "7", "date": date(2024, 9, 25), "recovery": 0.25}]
HEADER = "Date,Contract,Side,Notional"


def market(**keys):
    """Two series, of which the second is launched on the way. Both are quoted from then on."""
    rng = np.random.default_rng(1)
    lines = ["Date,Maturity,Index,0-3 upfront,3-7 upfront"]
    for day, move in zip(DAYS, np.cumsum(rng.standard_normal(len(DAYS))), strict=True):
        for maturity, more in ((OLD, 0), (NEW, 6))[: 1 + (day >= ROLL)]:
            level = move + more
            equity = 20 + level / 2 + rng.normal(0, 0.1)
            lines.append(f"{day},{maturity},{60 + level:.3f},{equity:.3f}%,{7 + level / 5:.3f}%")
    Path("quotes.csv").write_text("\n".join(lines))
    data = {
        "market": {"rate": 0.04},
        "pool": {"size": 100},
        "model": {"kind": "history", "quotes": {"file": "quotes.csv", "tranche_roll_lag": 0}},
        "tranche": [EQUITY, MEZZANINE],
        "strategy": kinds("unhedged", "copula-delta"),
    }
    return changed(data, **keys)


def blotter(*rows, header=HEADER, file="trades.csv"):
    Path(file).write_text("\n".join([header, *rows]), encoding="utf-8")
    return file


def traded(*rows, header=HEADER, **keys):
    return market(book=[{"name": "desk", "trades": blotter(*rows, header=header)}], **keys)
