"""Time ORE's price of a tranche. Runs in an environment of its own.

Reads the case as JSON on standard input. Prints the seconds from the quotes to the value, and the
value per unit of notional.
"""

import json
import sys
import tempfile
import time

import ORE

case = json.load(sys.stdin)
TODAY = "2024-12-20"
NAMES = [f"N{number}" for number in range(len(case["hazards"]))]
(ATTACH, _), (DETACH, _) = case["bases"]
NOTIONAL = len(NAMES) * (DETACH - ATTACH)


def xml(**tags):
    """A dict holds further tags, a list repeats its tag, and `_` holds attributes."""
    text = ""
    for tag, values in tags.items():
        for value in values if isinstance(values, list) else [values]:
            inside = dict(value) if isinstance(value, dict) else {"text": value}
            attributes = "".join(f' {k}="{v}"' for k, v in inside.pop("_", {}).items())
            text += f"<{tag}{attributes}>{inside.pop('text', '')}{xml(**inside)}</{tag}>"
    return text


def named(key, values):
    return [{"_": {key: name}, "text": value} for name, value in values.items()]


QUOTES = {"ZERO/RATE/USD/FLAT/A365/5Y": case["rate"]}
for name, hazard in zip(NAMES, case["hazards"], strict=True):
    QUOTES[f"HAZARD_RATE/RATE/{name}/SNRFOR/USD/5Y"] = hazard
    QUOTES[f"RECOVERY_RATE/RATE/{name}/SNRFOR/USD"] = case["recovery"]
for strike, correlation in case["bases"]:
    QUOTES[f"CDS_INDEX/BASE_CORRELATION/POOL/5Y/{strike}"] = correlation

ZERO = {"Id": "ZERO", "TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
ZERO |= {"CompoundingFrequency": "Annual", "TenorCalendar": "NullCalendar"}
CDS = {"Id": "CDS", "SettlementDays": 0, "Calendar": "WeekendsOnly", "Frequency": "Quarterly"}
CDS |= {"PaymentConvention": "Following", "Rule": "CDS2015", "DayCounter": "A360"}
CDS |= {"SettlesAccrual": "true", "PaysAtDefaultTime": "true"}
DIRECT = {"Type": "Zero", "Quotes": {"Quote": next(iter(QUOTES))}, "Conventions": "ZERO"}
YIELD = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "USD", "DiscountCurve": ""}
YIELD |= {"Segments": {"Direct": DIRECT}}
DEFAULTS = [
    {"CurveId": name, "CurveDescription": "", "Currency": "USD", "Type": "HazardRate"}
    | {"DiscountCurve": "", "DayCounter": "A365", "Conventions": "CDS"}
    | {"RecoveryRate": f"RECOVERY_RATE/RATE/{name}/SNRFOR/USD"}
    | {"Quotes": {"Quote": f"HAZARD_RATE/RATE/{name}/SNRFOR/USD/5Y"}}
    for name in NAMES
]
SKEW = {"CurveId": "POOL", "CurveDescription": "", "Terms": "5Y"}
SKEW |= {"DetachmentPoints": f"{ATTACH},{DETACH}", "SettlementDays": 0, "Calendar": "NullCalendar"}
SKEW |= {"BusinessDayConvention": "Unadjusted", "DayCounter": "A365", "Extrapolate": "true"}
CURVES = {"YieldCurves": {"YieldCurve": YIELD}, "DefaultCurves": {"DefaultCurve": DEFAULTS}}
CURVES |= {"BaseCorrelations": {"BaseCorrelation": SKEW}}

DEFAULT = {"_": {"id": "default"}}
MARKET = {
    "DiscountingCurves": DEFAULT
    | {"DiscountingCurve": named("currency", {"USD": "Yield/USD/FLAT"})},
    "DefaultCurves": DEFAULT
    | {"DefaultCurve": named("name", {name: f"Default/USD/{name}" for name in NAMES})},
    "BaseCorrelations": DEFAULT
    | {"BaseCorrelation": named("name", {"POOL": "BaseCorrelation/POOL"})},
}

RULES = {"StartDate": TODAY, "EndDate": "2029-12-20", "Tenor": "3M", "Rule": "Forward"}
RULES |= {"Calendar": "NullCalendar", "Convention": "Unadjusted", "TermConvention": "Unadjusted"}
LEG = {"LegType": "Fixed", "Payer": "true", "Currency": "USD", "DayCounter": "A365"}
LEG |= {"PaymentConvention": "Unadjusted", "Notionals": {"Notional": NOTIONAL}}
LEG |= {"ScheduleData": {"Rules": RULES}, "FixedLegData": {"Rates": {"Rate": case["coupon"]}}}
BASKET = [
    {"IssuerId": name, "CreditCurveId": name, "Notional": 1, "Currency": "USD"} for name in NAMES
]
CDO = {"Qualifier": "POOL", "ProtectionStart": TODAY, "AttachmentPoint": ATTACH}
CDO |= {"DetachmentPoint": DETACH, "LegData": LEG, "BasketData": {"Name": BASKET}}
TRADE = {"_": {"id": "tranche"}, "TradeType": "SyntheticCDO"}
TRADE |= {"Envelope": {"CounterParty": "A", "NettingSetId": "A"}, "CdoData": CDO}


def engine():
    model = {"correlation": 0, "min": -5, "max": 5, "steps": 50}
    model |= {"useStochasticRecovery": "N", "calibrateConstituentCurves": "N"}
    method = {"buckets": len(NAMES), "homogeneousPoolWhenJustified": "Y"}
    product = {"_": {"type": "SyntheticCDO"}, "Model": "GaussCopula"}
    product |= {"ModelParameters": {"Parameter": named("name", model)}, "Engine": "Bucketing"}
    product |= {"EngineParameters": {"Parameter": named("name", method)}}
    return xml(PricingEngines={"Product": product})


def column(report, header):
    return [report.header(each) for each in range(report.columns())].index(header)


def price(folder):
    start = time.perf_counter()
    inputs = ORE.InputParameters()
    inputs.setAsOfDate(TODAY)
    inputs.setBaseCurrency("USD")
    inputs.setResultsPath(folder)
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    inputs.setConventions(xml(Conventions={"Zero": ZERO, "CDS": CDS}))
    inputs.setCurveConfigs(xml(CurveConfiguration=CURVES))
    inputs.setTodaysMarketParams(xml(TodaysMarket=MARKET))
    inputs.setPricingEngine(engine())
    inputs.setPortfolio(xml(Portfolio={"Trade": TRADE}))
    inputs.insertAnalytic("NPV")
    app = ORE.OREApp(inputs, f"{folder}/log.txt", 3, False)
    app.run([f"{TODAY} {key} {value}" for key, value in QUOTES.items()], [])
    if errors := app.getErrors():
        sys.exit(errors[0])
    values = app.getReport("npv")
    value = values.dataAsReal(column(values, "NPV"))[0] / NOTIONAL
    return time.perf_counter() - start, value


with tempfile.TemporaryDirectory() as folder:
    print(json.dumps(min(price(folder) for _ in range(10))))
