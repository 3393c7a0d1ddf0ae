"""The dates of standard CDS: the 20th of March, June, September and December."""

from datetime import date, timedelta

DAYS_PER_YEAR = 365.0
_SEMIANNUAL_ROLL_FROM = date(2015, 12, 20)


def add_months(imm_date: date, months: int) -> date:
    year, month = divmod(imm_date.year * 12 + imm_date.month - 1 + months, 12)
    return date(year, month + 1, imm_date.day)


def previous_imm(day: date) -> date:
    """Return the latest IMM date on or before `day`."""
    candidate = add_months(date(day.year, day.month, 20), -(day.month % 3))
    return candidate if candidate <= day else add_months(candidate, -3)


def following(day: date) -> date:
    """Return `day`, or the Monday after if it falls on a weekend. Holidays are not observed."""
    return day + timedelta(days=7 - day.weekday()) if day.weekday() > 4 else day


def cash_settlement(trade_date: date) -> date:
    """Return the date three business days later."""
    for _ in range(3):
        trade_date = following(trade_date + timedelta(days=1))
    return trade_date


def index_roll(day: date) -> date:
    """Return the latest 20 March or 20 September, when the on-the-run index was launched."""
    roll = previous_imm(day)
    return add_months(roll, -3) if roll.month in (6, 12) else roll


def maturity_from(roll: date, tenor: float) -> date:
    return add_months(roll, 3 * max(round(4 * tenor), 1) + 3)


def standard_maturity(trade_date: date, tenor: float) -> date:
    """Return the maturity of a single name's on-the-run contract of `tenor` years.

    These rolled every quarter until December 2015, and with the indices since.
    """
    is_semiannual = trade_date >= _SEMIANNUAL_ROLL_FROM
    return maturity_from(
        index_roll(trade_date) if is_semiannual else previous_imm(trade_date), tenor
    )


def coupon_dates(trade_date: date, maturity: date) -> list[date]:
    """Return the start of the period in force on `trade_date`, then the coupon dates.

    Only those before maturity are listed.
    """
    imm = previous_imm(trade_date)
    if following(imm) > trade_date:
        imm = add_months(imm, -3)
    dates = [following(imm)]
    while following(imm := add_months(imm, 3)) < maturity and imm < maturity:
        dates.append(following(imm))
    return dates
