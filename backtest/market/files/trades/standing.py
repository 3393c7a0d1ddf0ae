"""This module applies a blotter's cancellations and amendments, to leave the trades that stand."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from backtest.errors import InputError
from backtest.market.files import parsing
from backtest.market.files.table import Table
from backtest.market.files.trades import columns
from backtest.market.files.trades.amounts import is_side
from backtest.market.files.trades.levels import holds_ids

_WORDS = {
    "new": "new newt live active open done booked confirmed verified validated settled matched "
    "affirmed cleared executed filled valid ok approved complete completed trade insert add "
    "original allocated",
    "amend": "amend amended amendment modify modified modi correct corrected correction corr "
    "update updated replace revised",
    "cancel": "cancel cancelled canceled cancellation canc cxl cxld void voided delete deleted "
    "rejected error eror bust busted",
    "old": "superseded replaced",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_STATUSES = ("status", "tradestatus", "dealstatus", "bookingstatus", "state", "tradestate")
_ACTIONS = ("action", "actiontype", "tradeaction", "event", "eventtype", "lifecycleevent")
_TYPES = ("type", "tradetype", "transactiontype", "recordtype")
_FLAGS = ("cancelled", "canceled", "iscancelled", "cancelflag", "void", "deleted")
_FLAG_MEANINGS = {
    **dict.fromkeys(("y", "yes", "true", "1", "x"), "cancel"),
    **dict.fromkeys(("n", "no", "false", "0"), "new"),
}
_IDS = [
    of + number
    for of in ("trade", "deal", "ticket", "transaction")
    for number in ("id", "no", "number", "ref", "reference")
] + ["id", "ticket", "uti"]
_ORIGINALS = [
    *(
        of + own
        for of in ("original", "orig", "previous", "prev", "ref", "related")
        for own in _IDS
    ),
    *("origref", "originalref", "amends", "replaces", "cancels", "corrects", "refersto"),
]
_REVISIONS = ("tradeversion", "revision", "rev", "version")
_TERMS = re.compile("notional|nominal|size|amount|side|buysell|upfront|spread|price|level")


@dataclass(frozen=True, eq=False)
class Entry:
    """This is one row of a blotter, as a step in the life of a trade."""

    table: Table
    row: int  # its number in the file
    meaning: str  # a key of `_WORDS`
    is_instruction: bool  # whether it acts on another row, rather than giving its own state
    id: str
    original: str
    revision: int
    side: tuple[str, ...]
    subject: tuple[str, ...]  # its date and its contract, as written
    terms: tuple[str, ...]  # its amounts and levels, as written

    @property
    def source(self) -> str:
        return f"{self.table.path.name}, row {self.row}"

    def error(self, cause: str) -> InputError:
        keys = f"{self.table.section}.where or {self.table.section}.ignore_columns"
        return self.table.error(f"row {self.row} {cause}; mend the file, or see {keys}")


def left_out(tables: Sequence[Table]) -> dict[Entry, str]:
    """Return the rows that do not stand, each with the reason. Ids hold across the files."""
    entries = [entry for table in tables for entry in _entries(table)]
    reasons: dict[Entry, str] = {}
    for life in _lives(entries):
        reasons |= _settled(life)
        if len(life) == 1 and life[0].meaning == "amend" and not life[0].original:
            _refuse_doubtful(life[0], entries)
    return {e: reasons[e] for e in entries if e in reasons and e.row in e.table.rows}


def _refuse_doubtful(amendment: Entry, entries: Sequence[Entry]) -> None:
    """Refuse an amendment that names no trade, if another row could be the same trade."""
    for other in entries:
        is_alike = other is not amendment and other.subject == amendment.subject
        if is_alike and other.meaning in ("new", "amend"):
            raise amendment.error(
                f"is amended, and no id says whether {other.source} is the same trade"
            )


def _state_columns(table: Table) -> dict[int, bool]:
    """Return the columns that say if a row stands, and whether each holds instructions."""
    found = dict.fromkeys(columns.headed(table, (*_STATUSES, *_FLAGS)), False)
    for column in columns.headed(table, (*_ACTIONS, *_TYPES)):
        cells = set(filter(None, columns.filled(table, column)))
        if columns.name_of(table.headers[column]) in _TYPES:
            is_action = any(_MEANINGS.get(cell.casefold(), "new") != "new" for cell in cells)
        else:
            is_action = not all(map(is_side, cells))
        if is_action:
            found[column] = True
    for role in ("status", "action"):
        if (named := table.find(role)) is not None:
            found[named] = role == "action"
    return found


def _meaning(table: Table, column: int, row: int, cell: str) -> str:
    header = table.headers[column]
    known = _FLAG_MEANINGS if columns.name_of(header) in _FLAGS else {}
    text = cell.casefold().removesuffix(" trade")
    meaning = "new" if parsing.is_missing(cell) else known.get(text) or _MEANINGS.get(text)
    if meaning is None:
        raise table.error(
            f"row {row}, column {header!r}: {cell!r} does not say whether the trade stands; "
            f'choose the rows with {table.section}.where = {{ "{header}" = "..." }}, or book them '
            f'all with {table.section}.ignore_columns = ["{header}"]'
        )
    return meaning


def _entries(table: Table) -> Iterator[Entry]:
    """Yield the table's rows, with any that `where` passed over but that bear on their ids."""
    states = _state_columns(table)
    is_chosen_by_state = not table.chosen_by.isdisjoint(states)
    states = {column: acts for column, acts in states.items() if column not in table.chosen_by}
    table.used |= states.keys()
    own = columns.find(table, "id", *_IDS)
    if own is None and states:
        refs = (c for c in columns.headed(table, ("ref",)) if holds_ids(table, c))
        own = next((columns.take(table, column) for column in refs), None)
    original = columns.find(table, "original_id", *_ORIGINALS)
    ids = columns.filled(table, own)
    revision = _revision_column(table, ids)
    names = [columns.name_of(header) for header in table.headers]
    sides = columns.headed(table, columns.SIDES)
    subjects = {*columns.TRADE_DATES, *columns.PLAIN_DATES, *columns.LABELS, "index", "attach"}
    rows = list(zip(table.rows, map(list, zip(*table.cells, strict=True)), strict=True))
    if states and not is_chosen_by_state:
        known = {*ids, *columns.filled(table, original)} - {""}
        links = [column for column in (own, original) if column is not None]
        rows += [(n, cells) for n, cells in table.passed_over if known & {cells[c] for c in links}]
    for row, cells in sorted(rows):
        said = {(_meaning(table, c, row, cells[c]), acts) for c, acts in states.items()}
        meaning = next((m for m in ("cancel", "old", "amend") if m in dict(said)), "new")
        own_id, original_id, number = (
            "" if column is None or parsing.is_missing(cells[column]) else cells[column]
            for column in (own, original, revision)
        )
        yield Entry(
            table,
            row,
            meaning,
            is_instruction=(meaning, True) in said and (meaning, False) not in said,
            id=own_id,
            original=original_id,
            revision=int(number) if number.isdecimal() else 0,
            side=tuple(cells[column].casefold() for column in sides),
            subject=tuple(c for c, name in zip(cells, names, strict=True) if name in subjects),
            terms=tuple(c for c, name in zip(cells, names, strict=True) if _TERMS.search(name)),
        )


def _revision_column(table: Table, ids: list[str]) -> int | None:
    """Return the column that counts a trade's revisions. A Version does if it varies by id."""
    for column in columns.headed(table, _REVISIONS):
        pairs = {pair for pair in zip(ids, columns.filled(table, column), strict=True) if all(pair)}
        if len(pairs) > len(dict(pairs)) or columns.name_of(table.headers[column]) != "version":
            return columns.take(table, column)
    return None


def _lives(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Return the rows of each trade, oldest first."""
    earlier = {entry.id: entry.original for entry in entries if entry.id and entry.original}
    lives: defaultdict[object, list[Entry]] = defaultdict(list)
    depths = {}
    for entry in entries:
        chain = [entry.id or entry.original]
        while chain[-1] in earlier and earlier[chain[-1]] not in chain:
            chain.append(earlier[chain[-1]])
        depths[entry] = len(chain) + (not entry.id)
        lives[chain[-1] or entry].append(entry)
    for life in lives.values():
        if life[0].is_instruction and life[0].meaning != "new" and life[-1].meaning == "new":
            life.reverse()  # the file has its newest rows first
        life.sort(key=lambda entry: (entry.revision, depths[entry]))
    return list(lives.values())


def _settled(life: Sequence[Entry]) -> dict[Entry, str]:
    """Return the rows of one trade that do not stand, each with the reason."""
    reasons = {}
    live = cancelled = None
    for entry in life:
        if entry.meaning == "old":
            reasons[entry] = "superseded"
        elif entry.meaning == "cancel":
            reasons[entry] = "cancelled"
            if live is not None:
                if _is_other_version(entry, live):
                    raise entry.error(f"is cancelled, and {live.source} has its id on other terms")
                reasons[live] = f"cancelled by {entry.source}"
            elif entry.is_instruction and len(life) == 1:
                raise entry.error("cancels a trade, and no other row has that trade's id")
            live, cancelled = None, entry
        elif live is None:
            is_unordered = cancelled and cancelled is life[0] and cancelled.id == entry.id
            if is_unordered and life[0].terms == entry.terms and not entry.revision:
                raise entry.error(f"is the same trade as {life[0].source}, which is cancelled")
            live = entry
        elif entry.meaning == "new" and entry.original and entry.side != live.side:
            continue  # it unwinds the trade that it refers to, so both stand
        elif _are_unordered(life) and entry.meaning == live.meaning == "amend":
            raise entry.error(f"amends the same trade as {live.source}, and may not be the later")
        elif "amend" in (entry.meaning, live.meaning) or entry.revision > live.revision:
            reasons[live] = f"amended by {entry.source}"
            live = entry
        elif entry.table.path != live.table.path and entry.subject != live.subject:
            live = entry  # each file numbers its own trades
        else:
            raise entry.error(
                f"has the id {entry.original or entry.id!r}, as {live.source} has, and no action "
                "says which of them stands"
            )
    return reasons


def _are_unordered(life: Sequence[Entry]) -> bool:
    """Return whether nothing shows which way a trade's rows run in their file."""
    marks = {(entry.table.path, entry.id, entry.revision, entry.meaning) for entry in life}
    return len(marks) == 1


def _is_other_version(cancelled: Entry, live: Entry) -> bool:
    """Return whether a cancelled row may be an earlier booking, which the live one has mended."""
    if cancelled.is_instruction or cancelled.original or cancelled.revision > live.revision:
        return False
    return any(cancelled.terms) and cancelled.terms != live.terms
