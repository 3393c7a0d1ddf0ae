"""The price that a user asks for, beside the public calls of ORE and FinancePy."""

from measure import best_time, line
from peers import CASE, ask

import backtest

AGREED = 5e-4  # of notional, which leaves room for their calendars and midpoint rules


def public_price():
    (attach, lower), (detach, upper) = CASE["bases"]
    data = {
        "market": {"rate": CASE["rate"]},
        "pool": {"size": 125, "hazard": CASE["hazards"], "recovery": CASE["recovery"]},
        "model": {"kind": "gaussian-copula", "correlation": {"3%": lower, "7%": upper}},
        "tranche": [{"attach": attach, "detach": detach, "coupon": CASE["coupon"]}],
    }
    upfront = backtest.price(backtest.Scenario(data))["upfront"][0]
    ours = best_time(lambda: backtest.price(backtest.Scenario(data)), 20)
    line("backtest.price, with its compound correlations", 1e3 * ours, "ms", most=15)
    for name, peer in (("ORE", "ore"), ("FinancePy", "financepy")):
        seconds, value = ask(peer)
        assert abs(value - upfront) < AGREED, f"{name} gives {value}, and we {upfront}"
        gap = 1e4 * (value - upfront)
        line(f"{name}, from the quotes ({gap:+.1f} bp off)", 1e3 * seconds, "ms")
        line("its time over ours", seconds / ours, "×")
