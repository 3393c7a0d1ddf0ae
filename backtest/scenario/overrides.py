"""This module changes keys of a scenario, for `--set` and for sweeps."""

import re
from contextlib import suppress
from itertools import chain
from typing import Any

from backtest.contracts.identity import strikes_label
from backtest.errors import InputError
from backtest.inputs import toml
from backtest.inputs.values import nearest, plain, quantity

_LISTS = ("tranche", "book", "strategy", "script", "stress")


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML, or else text; an empty one removes the key."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set {text!r}: write it as key=value, such as simulation.paths=1000")
    try:
        return key, toml.parse(f"value = {value}")["value"] if value else None
    except (ValueError, RecursionError):
        return key, value


def assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key.

    In a list of tables, a name or a number from 1 picks one table. With neither, the key is set in
    them all. A `value` of None removes the key or the table, which must be there.
    """
    parts = [part for part in re.split(r"[.\[\]]", key) if part]
    if not 0 < len(parts) <= toml.MOST_KEY_PARTS:
        raise InputError(f"{key[:80]!r} is not a key")
    if len(parts) > 1 and parts[0] in _LISTS and not data.get(parts[0]):
        raise InputError(f"cannot set {key}: the scenario has no {parts[0]}")
    _assign(data, parts, value, key)


def _assign(node: Any, parts: list[str], value: Any, key: str) -> None:
    head, rest = parts[0], parts[1:]
    if isinstance(node, dict):
        if rest:
            _assign(node.setdefault(head, {}), rest, value, key)
        elif value is not None:
            node[head] = value
        elif node.pop(head, None) is None:
            raise InputError(f"cannot remove {key}: it is not set; {nearest(head, node)}")
    elif not isinstance(node, list):
        raise InputError(f"cannot set {key}: there is a plain value where {head!r} should be")
    elif head.isdecimal():
        if not 1 <= int(head) <= len(node):
            raise InputError(f"cannot set {key}: entries are numbered from 1 to {len(node)}")
        if rest:
            _assign(node[int(head) - 1], rest, value, key)
        elif value is None:
            del node[int(head) - 1]
        else:
            node[int(head) - 1] = value
    else:
        _assign_by_name(node, parts, value, key)


def _assign_by_name(node: list[Any], parts: list[str], value: Any, key: str) -> None:
    """Change the tables of a list that the first part names, or else that key of them all."""
    head, rest = parts[0], parts[1:]
    tables = [each for each in node if isinstance(each, dict)]
    if not tables:
        raise InputError(f"cannot set {key}: pick an entry of the list by its number")
    named = [table for table in tables if plain(_name(table)) == plain(head)]
    having = [table for table in tables if head in table]
    if named and rest:
        for table in named:
            _assign(table, rest, value, key)
    elif named and not having:
        if not (value is None or isinstance(value, dict)):
            raise InputError(
                f"cannot set {key}: it is a table; set one of its keys, as in {key}.name"
            )
        kept = (value if each in named else each for each in node)
        node[:] = [each for each in kept if each is not None]
    elif value is not None:
        for table in tables:
            _assign(table, parts, value, key)
    elif holders := [table for table in having if _has(table, parts)] or having:
        for table in holders:
            _assign(table, parts, None, key)
    else:
        known = dict.fromkeys([*filter(None, map(_name, tables)), *chain(*tables)])
        raise InputError(
            f"cannot remove {key}: no entry has the name or key {head!r}; {nearest(head, known)}"
        )


def _has(node: Any, parts: list[str]) -> bool:
    """Return whether a dotted key is set in nested tables."""
    return not parts or (
        isinstance(node, dict) and parts[0] in node and _has(node[parts[0]], parts[1:])
    )


def _name(table: dict[str, Any]) -> str:
    """Return an entry's name, or else a strategy's kind or a tranche's strikes."""
    if "name" not in table and {"attach", "detach"} <= table.keys():
        with suppress(ValueError):
            share = quantity(0, 1)
            return strikes_label((share(table["attach"]), share(table["detach"])))
    return str(table.get("name", table.get("kind", "")))
