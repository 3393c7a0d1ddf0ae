"""Save a forecast's tables, its scenario and its page."""

from backtest.reports.pages import coverage_page, forward_page
from backtest.store import formats
from backtest.store.folder import Destination, staged
from backtest.store.manifest import RESOLVED, ForwardManifest
from backtest.workflows.backtests.provenance import heading, origins
from backtest.workflows.backtests.requests import Request
from backtest.workflows.forward.checking import Check
from backtest.workflows.forward.running import Forecast


def manifest_of(forecast: Forecast | Check, destination: Destination) -> ForwardManifest:
    """Return all that the page and the terminal know of a forecast, beside its tables."""
    scenario = forecast.scenario
    book = forecast.asked.book
    options: tuple[str, ...] = () if book is None else ("--book", book)
    if isinstance(forecast, Check):
        name, date, options = forecast.book, forecast.date, (*options, "--check")
    else:
        name, date = forecast.morning.book.name, forecast.morning.date
    origin = origins([scenario], Request(destination, forecast.asked.strategies))
    return ForwardManifest(
        title=scenario.title,
        folder=origin.folder,
        inputs=origin.inputs,
        passed=origin.passed,
        seed=scenario.spec.forward.seed,
        options=options,
        book=name,
        date=date.isoformat(),
        horizon=scenario.spec.forward.horizon,
        currency=scenario.spec.market.currency,
        kept=forecast.kept,
    ).with_notes(forecast.notes)


def publish(forecast: Forecast | Check, destination: Destination) -> None:
    """Write every table of the forecast, so that `report` can draw the page again."""
    manifest = manifest_of(forecast, destination)
    scenario = forecast.scenario
    data = scenario.portable(scenario.to_dict(), destination.folder)
    comment = heading("The scenario as it ran.", Request(destination, forecast.asked.strategies))
    as_csv = [name for name in forecast.tables if name not in ("paths", "pairs")]
    main, page = (
        ("coverage", coverage_page) if isinstance(forecast, Check) else ("forward", forward_page)
    )
    with staged(destination, (f"{main}.csv", f"{main}.parquet", RESOLVED)) as stage:
        stage.write_tables(forecast.tables, as_csv)
        stage.write(RESOLVED, formats.as_toml(data, comment))
        for name, content in page.files(forecast.tables, manifest):
            stage.write(name, content)
        stage.commit(manifest)
