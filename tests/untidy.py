"""Made-up untidy markets, each drawn from a seed, whose true P&L is known.

A market has three series of one index, of which two are launched on the way. Its tranches are
quoted now and then, its names default and go to auction, and a desk trades in it. It can be written
as a CSV of quotes or as DTCC's reports, each with the misprints of its kind.

Nothing here uses the package's pricing, calendar or accounts. Interest is zero, so the true P&L is
the cash that has changed hands plus the marks of what is still held.
"""

import csv
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import made_up_reports
import numpy as np
from scipy.special import ndtr, ndtri

import backtest

INDEX = (0.0, 1.0)
_NEWEST_NUMBER = {"CDX": 45, "iTr": 44}  # of the series of September 2025
_COUPON_DATES = [date(2024, 12, 20), date(2025, 3, 20), date(2025, 6, 20), date(2025, 9, 22)]
_TICK = 5e-5
_DISTRESSED_DATES = 5  # over which the market comes to expect a default


class Family(NamedTuple):
    name: str
    names: int
    recovery: float
    coupon: float
    strikes: tuple[float, ...]
    spread: float  # about which it wanders
    is_priced: bool = False
    roll_day: int = 20

    @property
    def tranches(self):
        return list(pairwise(self.strikes))


IG = Family("CDX.NA.IG", 125, 0.4, 0.01, (0.0, 0.03, 0.07, 0.15, 1.0), 0.0055)
HY = Family("CDX.NA.HY", 100, 0.3, 0.05, (0.0, 0.15, 0.25, 0.35, 1.0), 0.034, True, 27)
MAIN = Family("iTraxx Europe", 125, 0.4, 0.01, (0.0, 0.03, 0.06, 0.12, 1.0), 0.006)
CROSSOVER = Family("iTraxx Europe Crossover", 75, 0.4, 0.05, (0.0, 0.1, 0.2, 0.35, 1.0), 0.031)
FAMILIES = (IG, HY, MAIN, CROSSOVER)
OLD, SPRING, NEW = date(2029, 12, 20), date(2030, 6, 20), date(2030, 12, 20)


class Default(NamedTuple):
    name: str
    date: date
    auction: date  # the first date of the new version
    recovery: float
    maturities: tuple[date, ...]  # of the series that hold the name


class Contract(NamedTuple):
    maturity: date
    strikes: tuple[float, float] = INDEX


class Trade(NamedTuple):
    """This is one row of a blotter."""

    date: date
    contract: Contract
    bought: float  # the initial notional of protection
    coupon: float
    upfront: float  # clean, per unit outstanding


@dataclass(frozen=True)
class Market:
    seed: int
    family: Family
    days: list[date]
    launches: dict[date, date]  # by maturity
    spreads: dict[tuple[date, date], float]  # of the sound names, by date and maturity
    correlations: dict[date, float]
    defaults: list[Default]
    quoted: frozenset[tuple[date, Contract]] = frozenset()
    blotter: tuple[Trade, ...] = ()

    def gone(self, day, maturity, by_auction=False):
        """Return the shares of a series that have been lost and recovered by the end of a day."""
        recoveries = [
            default.recovery
            for default in self.defaults
            if maturity in default.maturities
            and (default.auction if by_auction else default.date) <= day
        ]
        recovered = sum(recoveries) / self.family.names
        return len(recoveries) / self.family.names - recovered, recovered

    def lost(self, day, contract, by_auction=False):
        return _share(self.gone(day, contract.maturity, by_auction)[0], contract.strikes)

    def outstanding(self, day, contract, by_auction=False):
        return _left(*self.gone(day, contract.maturity, by_auction), contract.strikes)

    def mark(self, day, contract):
        """Return the clean value of protection on the survivors, per unit of initial notional."""
        spread = self.spreads[day, contract.maturity]
        years = (contract.maturity - day).days / 365
        loss, recovered = self.gone(day, contract.maturity)

        def value(loss, recovered):
            if contract.strikes == INDEX:
                return (1 - loss - recovered) * index_upfront(self.family, spread, years)
            terms = (spread, years, self.correlations[day], loss, recovered)
            return _tranche_value(self.family, contract.strikes, *terms)

        mark = value(loss, recovered)
        for default in self.defaults:
            to_go = sum(day < later <= default.date for later in self.days)
            if contract.maturity in default.maturities and 0 < to_go < _DISTRESSED_DATES:
                then = self.gone(default.date, contract.maturity)
                paid = _share(then[0], contract.strikes) - _share(loss, contract.strikes)
                mark += (1 - to_go / _DISTRESSED_DATES) * (value(*then) + paid - mark)
        if contract.strikes == INDEX:
            return mark
        due = self.due(day, contract)
        return _TICK * round((mark + due) / _TICK) - due

    def due(self, day, contract):
        """Return what defaults will pay at auctions that have yet to be held."""
        return self.lost(day, contract) - self.lost(day, contract, by_auction=True)

    def quote(self, day, contract):
        """Return the upfront of the version that is trading, per unit that it has outstanding."""
        value = self.mark(day, contract) + self.due(day, contract)
        return value / self.outstanding(day, contract, by_auction=True)

    def close(self, day, maturity):
        """Return the index as it is quoted, which is as a price per 100 or a spread in bp."""
        upfront = self.quote(day, Contract(maturity))
        if self.family.is_priced:
            return 100 - 100 * upfront
        years = (maturity - day).days / 365
        spread = self.family.coupon
        for _ in range(40):
            spread = self.family.coupon + upfront / _annuity(self.family, spread, years)
        return 1e4 * spread

    def factor(self, day, maturity):
        return self.outstanding(day, Contract(maturity), by_auction=True)

    def is_settled(self, day):
        return not any(default.date <= day < default.auction for default in self.defaults)

    def pnl(self, day, trades):
        """Return the true P&L of some trades by the end of a day."""
        total = 0.0
        for trade in (trade for trade in trades if trade.date <= day):
            contract = trade.contract
            # Each day's premium is on what was outstanding that morning.
            eves = (trade.date + timedelta(n) for n in range((day - trade.date).days))
            premium = sum(trade.coupon / 360 * self.outstanding(eve, contract) for eve in eves)
            upfront = trade.upfront * self.outstanding(trade.date, contract)
            protection = self.lost(day, contract) - self.lost(trade.date, contract)
            total += trade.bought * (protection - premium - upfront + self.mark(day, contract))
        return total

    def held(self, day):
        """Return the contracts in which the desk has a position at the end of a day."""
        done = [trade for trade in self.blotter if trade.date <= day]
        contracts = {trade.contract for trade in done}
        return {c for c in contracts if sum(t.bought for t in done if t.contract == c)}

    def until(self, last):
        """Return the market as it was known at the end of a day."""
        return replace(
            self,
            quoted=frozenset(quote for quote in self.quoted if quote[0] <= last),
            blotter=tuple(trade for trade in self.blotter if trade.date <= last),
        )

    def index_quotes(self):
        """Return the dates and maturities on which the index is quoted, in order."""
        return sorted({(day, contract.maturity) for day, contract in self.quoted})

    def shocked_after(self, last):
        """Return a market that is the same until a day, and has other spreads after it."""
        spreads = {key: own * (1.12 if key[0] > last else 1) for key, own in self.spreads.items()}
        return replace(self, spreads=spreads)


def _share(amount, strikes):
    attach, detach = strikes
    return np.clip((amount - attach) / (detach - attach), 0, 1)


def _left(loss, recovered, strikes):
    """Losses eat into a pool from below, and recoveries from above."""
    return _share(1 - recovered, strikes) - _share(loss, strikes)


def _annuity(family, spread, years):
    """Return the risky annuity at a flat hazard. The day of a default is paid for in full."""
    hazard = spread * 365 / 360 / (1 - family.recovery - spread / 720)
    return -np.expm1(-hazard * years) * (365 / 360 / hazard + 1 / 720)


def index_upfront(family, spread, years):
    return (spread - family.coupon) * _annuity(family, spread, years)


def _tranche_value(family, strikes, spread, years, correlation, loss, recovered):
    """Price a tranche of a large pool, whose correlation is either this one or very high."""
    factor = ndtri((np.arange(60) + 0.5) / 60)
    times = years * np.array([[0.125], [0.375], [0.625], [0.875], [1.0]])
    threshold = ndtri(-np.expm1(-spread / (1 - family.recovery) * times))
    high = 0.45 if family.coupon == 0.01 else 0.27
    value = 0.0
    for chance, rho in ((1 - high, correlation), (high, 0.92)):
        dead = (1 - loss - recovered) * ndtr((threshold - rho**0.5 * factor) / (1 - rho) ** 0.5)
        losses = loss + (1 - family.recovery) * dead
        left = _left(losses, recovered + family.recovery * dead, strikes)
        protection = _share(losses[-1], strikes).mean() - _share(loss, strikes)
        value += chance * (protection - family.coupon * years * left[:-1].mean())
    return value


def draw(seed, family=None, defaults=3, quoted_share=0.6):
    """Return the market of a seed, which runs from February to November 2025."""
    rng = np.random.default_rng(seed)
    family = family or FAMILIES[seed % len(FAMILIES)]
    launches = {
        OLD: date(2024, 9, family.roll_day),
        SPRING: date(2025, 3, family.roll_day),
        NEW: np.busday_offset(date(2025, 9, family.roll_day), 0, "forward").astype(date),
    }
    weekdays = np.busday_offset("2025-02-24", np.cumsum(rng.integers(3, 8, 50))).astype(date)
    awkward = {launches[SPRING], launches[NEW], date(2025, 6, 19), date(2025, 6, 20)}
    days = sorted({day for day in weekdays if day < date(2025, 11, 29)} | awkward)
    level = family.spread * np.exp(np.cumsum(rng.normal(0, 0.025, len(days))))
    spreads = {
        (day, maturity): common * multiple * np.exp(rng.normal(0, 0.004))
        for day, common in zip(days, level, strict=True)
        for maturity, multiple in ((OLD, 0.92), (SPRING, 1.0), (NEW, 1.07))
    }
    correlations = 0.13 + np.cumsum(rng.normal(0, 0.002, len(days)))
    events = _defaults(rng, days, launches, defaults)
    by_day = dict(zip(days, correlations, strict=True))
    market = Market(seed, family, days, launches, spreads, by_day, events)
    market = replace(market, quoted=_quoted(rng, market, quoted_share))
    return replace(market, blotter=_blotter(rng, market))


def _defaults(rng, days, launches, count):
    """Let each name be in a run of the series that have been launched, and not always in all."""
    defaults = []
    stretch = (len(days) - 3) // max(count, 1)
    for number in range(count):
        auction = (number + 1) * stretch - int(rng.integers(2))
        event = days[auction - int(rng.integers(2, 5))] - timedelta(int(rng.integers(2)))
        launched = [maturity for maturity, launch in launches.items() if launch <= event]
        first, last = sorted(rng.integers(len(launched), size=2))
        first = 0 if rng.random() < 0.6 else first
        recovery = round(rng.uniform(0.02, 0.7), 3)
        holders = tuple(launched[first : last + 1])
        defaults.append(Default(str(number + 1), event, days[auction], recovery, holders))
    return defaults


def _quoted(rng, market, share):
    """Quote all on a series' first and last dates. Otherwise, only the newest index is sure."""
    quoted = set()
    auctions = {default.auction for default in market.defaults}
    for day in market.days:
        launched = [maturity for maturity, launch in market.launches.items() if launch <= day]
        for maturity in launched:
            is_full = day in (market.days[0], market.days[-1], market.launches[maturity])
            is_full |= rng.random() < share / 2
            if not (is_full or maturity == launched[-1] or day in auctions or rng.random() < 0.85):
                continue
            quoted.add((day, Contract(maturity)))
            for strikes in market.family.tranches if maturity != SPRING else ():
                if is_full or rng.random() < share / 2:
                    quoted.add((day, Contract(maturity, strikes)))
    return frozenset(quoted)


def _blotter(rng, market):
    """Trade near the marks, on dates with no auction to come. Some positions are closed again."""
    family = market.family
    days = [day for day in market.days if market.is_settled(day)]
    one, other = (family.tranches[row] for row in rng.integers(4, size=2))
    contracts = [Contract(OLD, family.tranches[0]), Contract(OLD, one), Contract(NEW, other)]
    trades = []
    for number, contract in enumerate([*contracts, *map(Contract, market.launches)]):
        since = [day for day in days if day >= market.launches[contract.maturity]]
        opened, later = sorted(rng.choice(since, 2, replace=False))
        size = 1e6 * rng.integers(5, 40) * (4 if contract.strikes == INDEX else 1)
        size *= rng.choice([-1, 1])
        changes = [(opened if number else days[0], size)]
        changes += [(later, -size * rng.choice([1, 0.5, -0.25]))] * int(rng.integers(2))
        for day, bought in changes:
            upfront = round(market.quote(day, contract) + rng.normal(0, 3e-4), 5)
            trades.append(Trade(day, contract, float(bought), family.coupon, upfront))
    return tuple(sorted(trades))


def label(strikes):
    return "index" if strikes == INDEX else f"{100 * strikes[0]:g}-{100 * strikes[1]:g}%"


def _write_rows(file, rows):
    with Path(file).open("w", newline="", encoding="utf-8") as opened:
        writer = csv.DictWriter(opened, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
    return file


def write_blotter(trades, file="blotter.csv", market=None, seed=None):
    """Write trades in the plainest spelling, or with a `seed` as a desk in the `market` might."""
    if seed is not None:
        return _write_rows(file, _spelt_rows(trades, market, np.random.default_rng(seed)))
    rows = [
        {
            "Date": trade.date,
            "Contract": label(trade.contract.strikes),
            "Maturity": trade.contract.maturity,
            "Side": "Buy" if trade.bought > 0 else "Sell",
            "Notional": f"{abs(trade.bought):.0f}",
            "Coupon": f"{1e4 * trade.coupon:g}bp",
            "Upfront": f"{100 * trade.upfront:.3f}%",
        }
        for trade in trades
    ]
    return _write_rows(file, rows)


def _spelt_rows(trades, market, rng):
    """Return rows in one drawn style, among them some that are cancelled or amended."""

    def pick(*options):
        return options[rng.integers(len(options))]

    family = market.family
    currency = "USD" if family.name.startswith("CDX") else "EUR"
    ticker = {IG: "CDX IG", HY: "CDX HY", MAIN: "ITRX EUR", CROSSOVER: "ITRX XOVER"}[family]
    form = pick("%Y-%m-%d", "%d-%b-%y", "%Y%m%d", "%d %B %Y")
    end = pick("Maturity", "End Date", "Maturity Date")
    side = pick("Side", "Buy/Sell", "Direction", "B/S")
    words = pick(("Buy", "Sell"), ("B", "S"), ("Short risk", "Long risk"), ("Pay", "Receive"))

    def series(t):
        return _NEWEST_NUMBER[family.name[:3]] - (NEW, SPRING, OLD).index(t.contract.maturity)

    def strikes(t):
        return "" if t.contract.strikes == INDEX else label(t.contract.strikes)

    def ending(t):
        return {end: f"{t.contract.maturity:{form}}"}

    def sided(t):
        return {side: words[int(t.bought < 0)]}

    def points(t):
        low, high = (f"{100 * strike:g}" if strikes(t) else "" for strike in t.contract.strikes)
        return {"Attach": low, "Detach": high}

    dates = pick(
        lambda t: {"Date": f"{t.date:{form}}"},
        lambda t: {"TradeDate": f"{t.date:{form}}", "Settle Date": t.date + timedelta(3)},
        lambda t: {"Date": t.date + timedelta(1), "Trade Date": f"{t.date:{form}}"},
    )
    contracts = pick(
        lambda t: {"Contract": label(t.contract.strikes)} | ending(t),
        lambda t: {"Instrument": f"{family.name}.{series(t)} 5Y {strikes(t)}"},
        lambda t: {"Security": f"{ticker} CDSI S{series(t)} 5Y {strikes(t)} Corp"},
        lambda t: {"Contract": f"{family.name} {strikes(t)} {t.contract.maturity:%d-%b-%y}"},
        lambda t: {"Index": family.name, "Series": series(t), "Tenor": "5Y"} | points(t),
        lambda t: {"Index": ticker, "Tranche": strikes(t), "Tenor": "5Y"} | ending(t),
    )
    sizes = pick(
        lambda t: sided(t) | {"Notional": f"{abs(t.bought):,.0f}", "Ccy": currency},
        lambda t: sided(t) | {"Notional": f"{currency} {abs(t.bought) / 1e6:g}mm"},
        lambda t: sided(t) | {"Notional Amount ('000)": f"{abs(t.bought) / 1e3:.0f}"},
        lambda t: sided(t) | {f"Size ({currency} mm)": f"{abs(t.bought) / 1e6:g}"},
        lambda t: sided(t) | {"Nominal": f"{abs(t.bought) / 1e3:.0f}", "Notional Unit": "k"},
        lambda t: {"Notional": f"{t.bought:.0f}"},
    )
    levels = pick(
        lambda t: {"Coupon": f"{t.coupon:.0%}", "Upfront": f"{t.upfront:.3%}"},
        lambda t: {"Fixed Rate (bp)": 1e4 * t.coupon, "Price": f"{100 - 100 * t.upfront:.3f}"},
        lambda t: {"Spread (bp)": 1e4 * t.coupon, "Upfront (pts)": f"{100 * t.upfront:.3f}"},
        lambda t: {"Cpn": f"{t.coupon:.0%}", "Level": f"{100 * t.upfront:.3f}", "Unit": "points"},
    )
    state, live, mistakes = pick(
        ("Trader", "AB", [()]),
        ("Status", "Live", [(), ("Cancelled",)]),
        ("Action", "New", [(), ("New", "Cancel"), ("New", "Amend")]),
    )
    lives = []
    for number, trade in enumerate(trades):
        steps = pick(*mistakes)
        wrong = trade._replace(bought=10 * trade.bought)
        life = [(f"X{number}", step, trade if step == "Amend" else wrong) for step in steps]
        lives.append(life + [(f"T{number}", live, trade)] * ("Amend" not in steps))
    rows = [
        {"Trade ID": own, state: step} | dates(t) | contracts(t) | sizes(t) | levels(t)
        for position in rng.permutation(len(lives))
        for own, step, t in lives[position]
    ]
    headers = rng.permutation(list(rows[0])).tolist()
    return [{header: row[header] for header in headers} for row in rows[:: pick(1, -1)]]


class Print(NamedTuple):
    """This is a print of an index that nobody holds, at a level as `Market.close` gives them."""

    date: date
    maturity: date
    level: float
    factor: float = 1.0


def _luck(market, day, maturity):
    """Return a generator for one series and date, which no other date's contents can change."""
    return np.random.default_rng([market.seed, day.toordinal(), maturity.toordinal()])


def _early_prints(market):
    """Return prints of the last series' maturity from before its launch, which are not of it."""
    rng = np.random.default_rng([market.seed, 1])
    early = [day for day in market.days if day < market.launches[NEW] - timedelta(30)]
    prints = [
        Print(day, NEW, market.close(day, NEW) * (0.97 if market.family.is_priced else 1.3))
        for day in rng.choice(early, 2, replace=False)
    ]
    return [one for one in prints if one.date <= max(market.quoted)[0]]


def _stated_factor(market, day, maturity):
    """Return the factor, which is wrong on some lone dates that are clear of any auction."""
    row = market.days.index(day)
    is_clear = all(abs(row - market.days.index(one.auction)) > 3 for one in market.defaults)
    factor = market.factor(day, maturity)
    if is_clear and row % 7 == 3 and day > market.launches[maturity] and row < len(market.days) - 3:
        wrong = factor + _luck(market, day, maturity).choice([-2, -1, 1]) / market.family.names
        factor = min(wrong, 1.0)
    return round(factor, 6)


def spoilt_closes(market):
    """Return the dates and maturities whose only index quote in the CSV is a misprint."""
    ends = (market.days[0], market.days[-1], *market.launches.values())
    return {
        (day, maturity)
        for day, maturity in market.index_quotes()
        if day not in ends and _luck(market, day, maturity).random() < 0.05
    }


def write_csv(market, others=(), file="quotes.csv"):
    """Write a row for each series and date. The seed chooses the columns that tell them apart."""
    family = market.family
    has_series = market.seed // 4 % 2
    has_versions = market.seed % 3 == 0
    index = "Index price" if family.is_priced else "Index spread (bp)"

    def row_of(day, maturity, level, factor):
        row = {"Date": day, "Maturity": maturity}
        if has_series:
            half_years = (NEW.year - maturity.year) * 2 + (maturity.month == 6)
            tenor = 5 if market.launches.get(maturity, date.min) <= day and half_years >= 0 else 10
            number = _NEWEST_NUMBER[family.name[:3]] - half_years - 2 * (tenor - 5)
            row |= {"Series": number, "Tenor": f"{tenor}Y"}
        version = 1 + round((1 - factor) * family.names)
        return row | ({"Version": version} if has_versions else {"Factor": factor}) | {index: level}

    rows = []
    spoilt = spoilt_closes(market)
    for day, maturity in market.index_quotes():
        close = market.close(day, maturity)
        if (day, maturity) in spoilt:
            close = close / 100 if family.is_priced else 0
        stated = market.factor(day, maturity)
        stated = stated if has_versions else _stated_factor(market, day, maturity)
        row = row_of(day, maturity, close, stated)
        for strikes in family.tranches:
            if (day, contract := Contract(maturity, strikes)) in market.quoted:
                row[f"{label(strikes)} upfront (%)"] = 100 * market.quote(day, contract)
        rows.append(row)
    rows += [row_of(*one) for one in (*_early_prints(market), *others)]
    return _write_rows(file, sorted(rows, key=lambda row: row["Date"]))


def _report(market, day, time, maturity, **cells):
    terms = {"underlier": market.family.name.upper(), "coupon": market.family.coupon}
    return made_up_reports.report(day, time, maturity=maturity, **terms | cells)


def tranche_report(market, day, contract):
    """Return a trade at the quote. Its payment is |clean upfront − accrued coupon|."""
    step_in = day + timedelta(1)
    days = (step_in - max(paid for paid in _COUPON_DATES if paid <= step_in)).days
    cash = market.quote(day, contract) - market.family.coupon * days / 360
    cash *= 25e6 * market.outstanding(day, contract, by_auction=True)
    cells = {"fisn": "NA/CDS Corp Idx Tra", "payments": f"{abs(cash):.4f}", "payment_types": "UFRO"}
    return _report(market, day, "14:30", contract.maturity, **cells)


def reports(market, others=()):
    """Return a report of each trade, with its contract if that is a tranche.

    The index stands still within a day. In some markets the newest series is busy, and in the rest
    each series has a print or a few.
    """
    family = market.family
    rows = []
    for day, maturity in market.index_quotes():
        rng = _luck(market, day, maturity)
        is_newest = all(m <= maturity or launch > day for m, launch in market.launches.items())
        count = 12 if is_newest and market.seed // 4 % 2 else int(rng.integers(1, 5))
        level = market.close(day, maturity) / 1e4
        far = level * (0.9 if family.is_priced else 1.6)
        prints = [{"spread": level}] * count
        faults = [
            {"spread": level * 100},
            {"spread": level / 100},
            {"spread": far, "package": "true"},
            {"spread": far, "event": "NOVA"},
            *[{"spread": far}] * (count > 2),
        ]
        if rng.random() < 0.4:
            prints.insert(rng.integers(count + 1), faults[rng.integers(len(faults))])
        factor = _stated_factor(market, day, maturity)
        for minute, cells in enumerate(prints):
            time = f"14:{20 + 2 * minute}"
            rows.append((_report(market, day, time, maturity, factor=factor, **cells), None))
        if rng.random() < 0.1:
            wrong = _report(market, day, "15:30", maturity, spread=level * 1.01)
            error = _report(market, day, "15:30", maturity, action="EROR", original=wrong["id"])
            rows += [(wrong, None), (error, None)]
        contracts = [Contract(maturity, strikes) for strikes in family.tranches]
        for contract in (contracts[row] for row in rng.permutation(len(contracts))):
            if (day, contract) in market.quoted:
                rows.append((tranche_report(market, day, contract), contract))
    for day, maturity, level, factor in (*_early_prints(market), *others):
        stray = _report(market, day, "14:30", maturity, spread=level / 1e4, factor=factor)
        rows.append((stray, None))
    return rows


def write_reports(market, others=(), file="reports.csv"):
    return made_up_reports.write_joined([report for report, _ in reports(market, others)], file)


def scenario(market, quotes, strategies=("unhedged",), blotter=None):
    """Return the desk's book on a file of `quotes`, with its own hedges and any others."""
    family = market.family
    blotter = blotter or write_blotter(market.blotter)
    keys = {"file": quotes, "index": family.name}
    if "Dissemination" not in Path(quotes).read_text("utf-8")[:20]:
        keys |= {"coupon": family.coupon, "upfront_coupon": family.coupon, "tranche_roll_lag": 0}
    last = max(market.quoted)[0]
    events = [
        {"name": default.name, "date": default.date, "recovery": default.recovery}
        for default in market.defaults
        if default.date <= last
    ]
    attach, detach = family.tranches[0]
    hedges = [{"kind": kind} if isinstance(kind, str) else kind for kind in strategies]
    if any(trade.contract.strikes == INDEX for trade in market.blotter):
        hedges.append({"kind": "recorded", "trades": blotter})
    data = {
        "market": {"rate": 0},
        "pool": {"size": family.names, "recovery": family.recovery},
        "model": {"kind": "history", "quotes": keys, "events": events},
        "tranche": [{"attach": attach, "detach": detach, "coupon": family.coupon, "maturity": OLD}],
        "book": [{"name": "desk", "trades": blotter, "notional": 1e6}],
        "strategy": hedges,
    }
    return backtest.Scenario(data)
