"""Handing a morning sheet to the reports, and saving its tables, its page and its workbook."""

from pathlib import Path

from backtest.reports.morning.contents import Contents
from backtest.store.folder import Destination
from backtest.workflows import saving
from backtest.workflows.morning.sheet import Asked, Sheet


def contents_of(sheet: Sheet, asked: Asked) -> Contents:
    """Return what the screen, the page and the workbook show."""
    return Contents(
        sheet.title,
        sheet.date,
        sheet.book,
        sheet.strategy,
        sheet.currency,
        sheet.tables,
        sheet.notes,
        index_level=None if asked.index_level is None else str(asked.index_level),
        added=None if asked.add is None else Path(asked.add).name,
    )


def save(contents: Contents, destination: Destination) -> list[Path]:
    """Write the folder, and return the paths of its page and its workbook."""
    from backtest.reports.morning import page, workbook  # openpyxl is slow to import

    files = {page.PAGE: page.render(contents), workbook.WORKBOOK: workbook.render(contents)}
    notes = list(contents.notes)
    saving.save(destination, "morning", contents.title, notes, contents.tables, files.items())
    return [destination.folder / name for name in files]
