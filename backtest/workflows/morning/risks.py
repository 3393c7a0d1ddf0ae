"""The risks of any positions on the sheet's date."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.workflows.morning.opening import Morning


def risk_table(morning: Morning, held: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return each contract's risks, and then their total."""
    cs01 = []
    for contract, bought in held.items():
        one = (
            Contracts((contract,)) if isinstance(contract, Tranche) else Contracts(cds=(contract,))
        )
        index = Contracts(cds=(Cds("index", contract.maturity),))
        worlds = [morning.world.moved(multiple) for multiple in (0.999, 1.001)]
        values = [w.value(one, w.today()).legs.upfront(one.coupons).item() for w in worlds]
        spreads = [w.value(index, w.today()).legs.par_spread.item() for w in worlds]
        cs01.append(bought * 1e-4 * np.diff(values).item() / np.diff(spreads).item())
    labels = [*map(morning.label, held), "total"]
    return pl.DataFrame({"contract": labels, "cs01": [*cs01, float(sum(cs01))]})
