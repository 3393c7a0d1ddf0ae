"""Made-up trade reports in DTCC's layout."""

import csv
import io
import itertools
import zipfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np

_IDS = itertools.count(1_000_000)


def report(day, time, **cells):
    """A new CDX IG index trade, unless `cells` say otherwise. `time` is UTC."""
    stamp = f"{day}T{time}:00Z"
    usual = {
        "id": next(_IDS),
        "original": "",
        "action": "NEWT",
        "event": "TRAD",
        "reported": stamp,
        "asset_class": "CR",
        "executed": stamp,
        "maturity": "2029-12-20",
        "notional": "25,000,000",
        "coupon": 0.01,
        "spread": "",
        "notation": 3,
        "payments": "",
        "payment_types": "",
        "factor": 1,
        "package": "false",
        "fisn": "NA/CDS Corp Idx",
        "underlier": "CDX.NA.IG",
    }
    return usual | cells


def tranche(day, time, upfront, **cells):
    """Between the coupons of 20 December 2024 and 20 March 2025."""
    accrued = 0.01 * ((day - date(2024, 12, 20)).days + 1) / 360
    payment = f"{25e6 * abs(upfront - accrued):.2f}"
    own = {"fisn": "NA/CDS Corp Idx Tra", "payments": payment, "payment_types": "UFRO"}
    return report(day, time, **own | cells)


HEADERS = [
    *("Dissemination Identifier", "Original Dissemination Identifier", "Action type"),
    *("Event type", "Event timestamp", "Asset Class", "Execution Timestamp", "Expiration Date"),
    *("Notional amount-Leg 1", "Fixed rate-Leg 1", "Spread-Leg 1", "Spread notation-Leg 1"),
    *("Other payment amount", "Other payment type", "Index factor", "Package indicator"),
    *("UPI FISN", "UPI Underlier Name"),
]


def _text(reports, headers, separator=","):
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, delimiter=separator)
    writer.writerows([headers, *(one.values() for one in reports)])
    return text.getvalue()


def write_joined(reports, file="reports.csv", headers=HEADERS, separator=","):
    """Write the reports of any number of days as one file."""
    Path(file).write_text(_text(reports, headers, separator), encoding="utf-8", newline="")
    return file


def write(day, reports, headers=HEADERS):
    Path("dtcc").mkdir(exist_ok=True)
    name = f"CFTC_CUMULATIVE_CREDITS_{day:%Y_%m_%d}"
    with zipfile.ZipFile(f"dtcc/{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{name}.csv", _text(reports, headers))
    return Path(f"dtcc/{name}.zip")


def six_weeks():
    """The index trades at noon and at the close, and the equity at noon on every other day."""
    rng = np.random.default_rng(0)
    days = [day for n in range(42) if (day := date(2025, 1, 6) + timedelta(n)).weekday() < 5]
    levels = 50 * np.exp(np.cumsum(0.02 * rng.standard_normal((len(days), 2))).reshape(-1, 2))
    for number, (day, (noon, close)) in enumerate(zip(days, levels, strict=True)):
        reports = [report(day, "17:00", spread=noon / 1e4)]
        reports += [report(day, f"21:5{minute}", spread=close / 1e4) for minute in range(5)]
        if number % 2 == 0:
            reports.append(tranche(day, "17:01", round(0.28 + 0.004 * (noon - 50), 4)))
        write(day, reports)
