"""Published quotes on 125 names. A pair is an upfront in percent with its coupon in bp."""

import backtest

ITRAXX = (0, 3, 6, 9, 12, 22)
CDX = (0, 3, 7, 10, 15, 30)


def tranches(strikes, quotes, maturity=5):
    for attach, detach, quote in zip(strikes, strikes[1:], quotes, strict=False):
        keys = {"attach": f"{attach}%", "detach": f"{detach}%", "maturity": maturity}
        keys["name"] = f"{attach}-{detach}% {maturity:.3g}y"
        if isinstance(quote, tuple):
            yield keys | {"upfront": f"{quote[0]}%", "coupon": f"{quote[1]}bp"}
        else:
            yield keys | {"spread": f"{quote}bp"}


def quoted(rate, index, tranches, **model):
    data = {
        "market": {"rate": rate},
        "pool": {"size": 125, "spread": index},
        "tranche": [*tranches],
    }
    return backtest.Scenario(
        data | {"model": {"kind": "local-intensity", "calibrate": True} | model}
    )


SETS = {
    "Hull, 2007": quoted(0.03, "23bp", tranches(ITRAXX, [(10.34, 500), 41.59, 11.95, 5.6, 2])),
    "Hull, 2008": quoted(0.05, "77bp", tranches(ITRAXX, [(30.98, 500), 316.9, 212.4, 140, 73.6])),
    "Hull, 2009": quoted(
        0.03, "165bp", tranches(ITRAXX, [(64.28, 500), 1185.63, 606.69, 315.63, 97.13])
    ),
    "Lehman Brothers, CDX IG 7": quoted(
        0.05,
        {"5Y": "31.37bp", "7Y": "43.53bp", "10Y": "55.81bp"},
        [
            *tranches(CDX, [(20.09, 500), 64.3, 12.3, 4.7, 2.4]),
            *tranches(CDX, [(38.95, 500), 176.9, 34.9, 15, 6.1], 7),
            *tranches(CDX, [(50.51, 500), 425.9, 92.4, 42.2, 13.7], 10),
        ],
    ),
    "Bu et al., iTraxx 42": quoted(
        0.02417, "58bp", tranches((0, 3, 6, 12, 100), [(28.438, 100), (4.531, 100), 106.32, 27.44])
    ),
}
