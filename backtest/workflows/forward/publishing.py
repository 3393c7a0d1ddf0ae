"""Save a forecast's tables, its scenario and its page."""

from backtest.reports.pages import forward_page
from backtest.store import formats
from backtest.store.folder import Destination, staged
from backtest.store.manifest import RESOLVED, ForwardManifest
from backtest.workflows.backtests.provenance import heading, origins
from backtest.workflows.backtests.requests import Request
from backtest.workflows.forward.running import Forecast


def manifest_of(forecast: Forecast, destination: Destination) -> ForwardManifest:
    """Return all that the page and the terminal know of a forecast, beside its tables."""
    scenario = forecast.scenario
    book = forecast.asked.book
    origin = origins([scenario], Request(destination, forecast.asked.strategies))
    return ForwardManifest(
        title=scenario.title,
        folder=origin.folder,
        inputs=origin.inputs,
        passed=origin.passed,
        seed=scenario.spec.forward.seed,
        options=() if book is None else ("--book", book),
        book=forecast.morning.book.name,
        date=forecast.morning.date.isoformat(),
        horizon=scenario.spec.forward.horizon,
        currency=scenario.spec.market.currency,
        kept=forecast.kept,
    ).with_notes(forecast.notes)


def publish(forecast: Forecast, destination: Destination) -> None:
    """Write every table of the forecast, so that `report` can draw the page again."""
    manifest = manifest_of(forecast, destination)
    scenario = forecast.scenario
    data = scenario.portable(scenario.to_dict(), destination.folder)
    comment = heading("The scenario as it ran.", Request(destination, forecast.asked.strategies))
    as_csv = [name for name in forecast.tables if name not in ("paths", "pairs")]
    with staged(destination, ("forward.csv", "forward.parquet", RESOLVED)) as stage:
        stage.write_tables(forecast.tables, as_csv)
        stage.write(RESOLVED, formats.as_toml(data, comment))
        for name, content in forward_page.files(forecast.tables, manifest):
            stage.write(name, content)
        stage.commit(manifest)
