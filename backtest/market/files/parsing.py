"""This module parses numbers and dates as spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

_MISSING = {"", ".", "-", "--", "–", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "#na"}
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[\d.,]*(?:e[-+]?\d+)?)(%|bps?)?")
_PLAIN = re.compile(r"\d+\.?\d*")
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[ t]\d{1,2}:\d\d.*$")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING or cell.casefold().startswith("#n/a")


def split_number(cell: str) -> tuple[str, str | None] | None:
    """Return the digits with their points and commas, and the unit if the cell has one."""
    if _PLAIN.fullmatch(cell):  # as nearly all are
        return cell, None
    text = re.sub(r"[\s'’]", "", cell.casefold().replace("−", "-"))
    match = _NUMBER.fullmatch(re.sub(r"^\((\d.*)\)$", r"-\1", text))  # an accountant's minus
    if match is None:
        return None
    return match[1], {None: None, "%": "percent"}.get(match[2], "bp")


def to_float(digits: str, decimal: str) -> float | None:
    """Return the number, or None if the other mark does not separate groups of three digits."""
    thousands = "," if decimal == "." else "."
    if thousands in digits:
        mark, other = re.escape(decimal), re.escape(thousands)
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({other}\d{{3}})+({mark}\d*)?", digits):
            return None
    try:
        value = float(digits.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return None
    return value if abs(value) < 1e300 else None


def decimal_marks(cells: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return, for each decimal mark, a cell that only it can explain and one that it might.

    "1,036" might have a decimal comma; "0,5" and "1.036,2" must.
    """
    sure: dict[str, str] = {}
    unsure: dict[str, str] = {}
    for cell in cells:
        if "." in sure and "." in unsure and _PLAIN.fullmatch(cell):
            continue  # it can tell nothing new
        if ("," in cell or "." in cell) and (parts := split_number(cell)):
            marks = [mark for mark in ".," if to_float(parts[0], mark) is not None]
            if len(marks) == 1:
                sure.setdefault(marks[0], cell)
            elif marks:
                unsure.setdefault("," if "," in cell else ".", cell)
    return sure, unsure


def readings(cell: str) -> dict[str, date]:
    """Return the dates that a cell can mean, by the order of its day and month."""
    text = _TIME.sub("", cell.casefold())
    if re.fullmatch(r"(19|20)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    match = re.fullmatch(r"(\w+)[-/. ]+(\w+)[-/., ]+(\d{1,4})", text)
    if match is None:
        return {}
    first, second, last = match.groups()
    if len(first) == 4 and first.isdigit():
        orders = {"any": (first, second, last)}
    elif len(last) not in (2, 4):
        return {}
    elif first.isalpha() or second.isalpha():
        orders = {"any": (last, first, second) if first.isalpha() else (last, second, first)}
    else:
        orders = {"day-first": (last, second, first), "month-first": (last, first, second)}
    dates = {order: _date(*parts) for order, parts in orders.items()}
    return {order: reading for order, reading in dates.items() if reading is not None}


def serial_date(cell: str, day_zero: date) -> dict[str, date]:
    """Read a spreadsheet's count of days, from 30,000 to 59,999, in the form of `readings`."""
    match = re.fullmatch(r"([3-5]\d{4})(?:[.,]\d*)?", cell)
    return {} if match is None else {"any": day_zero + timedelta(days=int(match[1]))}


def _date(year: str, month: str, day: str) -> date | None:
    named = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 80 else 1900
        return date(int(year) + century, named[0] if len(named) == 1 else int(month), int(day))
    except ValueError:
        return None
