"""The `[[script]]` and `[[stress]]` tables say what happens to the market."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from backtest.inputs import values
from backtest.inputs.values import Keys, Label, each, number, whole
from backtest.scenario.forward_schema import years_or_days

SpreadFactor = Annotated[float, PlainValidator(number(0, 100, open_low=True))]
Shift = Annotated[float, PlainValidator(values.quantity(-1, 1, bare_below=1))]


def _defaults(value: Any) -> int | list[str]:
    return each(values.label)(value) if isinstance(value, list) else whole(0, 10**6)(value)


Defaulting = Annotated[int | list[str], PlainValidator(_defaults)]


def _name_factors(value: Any) -> dict[str, float]:
    return dict(values.table(values.label, number(0, 100, open_low=True))(value))


class ActKeys(Keys):
    """These keys describe one `[[script]]` table: what happens to the market at one time."""

    time: Annotated[float, PlainValidator(years_or_days)]
    spread_factor: SpreadFactor = 1.0
    name_factors: Annotated[dict[str, float], PlainValidator(_name_factors)] = {}
    correlation_shift: Shift = 0.0
    defaults: Defaulting = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("spread_factor", "name_factors", "correlation_shift", "defaults"):
            raise ValueError(
                "needs a spread_factor, or defaults, name_factors or correlation_shift"
            )
        return self


class StressKeys(Keys):
    name: Label
    spread_factor: SpreadFactor = 1.0
    spread_shift: Annotated[float, PlainValidator(values.quantity(-1, 10, 1, "bp"))] = 0.0
    correlation_shift: Shift = 0.0
    recovery_shift: Shift = 0.0
    defaults: Defaulting = 0
