"""The `[forward]` table says from when, how far and in which worlds a book is run on."""

import datetime
import re
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from backtest.inputs import limits, values
from backtest.inputs.values import Keys, plain, whole

_SHORT_TENOR = re.compile(r"(\d+)[\s_-]*(d|days?|w|wks?|weeks?)")
_MOST_WORLDS = 20


def _date(value: object) -> datetime.date | str:
    if isinstance(value, str) and plain(value) == "latest":
        return "latest"
    try:
        return values.day(value)
    except ValueError as error:
        raise ValueError(f'{error}, nor "latest"') from None


def years_or_days(value: object) -> float:
    """Read years, or a tenor. Days and weeks are the calendar's."""
    if not isinstance(value, str) or values.tenor_years(value) is not None:
        return values.years(value)
    match = _SHORT_TENOR.fullmatch(value.strip().casefold())
    if match is None:
        raise ValueError(f'{value!r} is not a tenor like "10D", "1W", "3M" or "1Y"')
    if not int(match[1]):
        raise ValueError("must be at least a day")
    return values.years(int(match[1]) * (7 if match[2][0] == "w" else 1) / 365)


def _world(value: object) -> dict[str, Any]:
    """Check a world's kind and name. Its other keys are checked when it is fitted."""
    if not isinstance(value, dict) or "kind" not in value:
        raise ValueError('needs a kind, such as kind = "local-intensity"')
    return value | {key: values.label(value[key]) for key in ("kind", "name") if key in value}


class ForwardKeys(Keys):
    date: Annotated[datetime.date | str, PlainValidator(_date)] = "latest"
    horizon: Annotated[float, PlainValidator(years_or_days)] = 1 / 12
    paths: Annotated[int, PlainValidator(whole(2, limits.MOST_PATHS))] = 5_000
    seed: Annotated[int, PlainValidator(whole(0, 2**63 - 1))] = 0
    world: Annotated[
        list[Annotated[dict[str, Any], PlainValidator(_world)]], Field(max_length=_MOST_WORLDS)
    ] = []
