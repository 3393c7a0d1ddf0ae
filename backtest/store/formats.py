"""Tables and scenarios as the content of files."""

import io
import json
import os
import re
from functools import cache
from importlib import metadata
from typing import Any, BinaryIO

import polars as pl
import tomli_w

from backtest.errors import InputError

_PACKAGES = ("tranche-backtest", "numpy", "scipy", "numba", "polars")


@cache
def versions() -> dict[str, str]:
    return {package: metadata.version(package) for package in _PACKAGES}


def write_parquet(table: pl.DataFrame, file: BinaryIO, row_group: int | None = None) -> None:
    try:
        table.write_parquet(file, compression="lz4", row_group_size=row_group)
    except pl.exceptions.PolarsError as error:
        if code := re.search(r"\(os error (\d+)\)", str(error)):  # a full disk, for one
            raise OSError(int(code[1]), os.strerror(int(code[1]))) from error
        raise


def as_parquet(table: pl.DataFrame) -> bytes:
    write_parquet(table, buffer := io.BytesIO())
    return buffer.getvalue()


def as_csv(table: pl.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1")).write_csv()


def as_json(table: pl.DataFrame) -> str:
    return json.dumps(table.to_dicts(), indent=1, default=str, allow_nan=False) + "\n"


def as_toml(data: dict[str, Any], heading: str) -> bytes:
    """Lists of tables get [[double brackets]], to which a user can add another."""
    made_with = ", ".join(f"{package} {version}" for package, version in versions().items())
    lists = {key: value for key, value in data.items() if isinstance(value, list)}
    try:
        blocks = [tomli_w.dumps({key: data[key] for key in data if key not in lists})]
        for key, tables in lists.items():
            blocks += [tomli_w.dumps({key: t}).replace(f"[{key}]", f"[[{key}]]", 1) for t in tables]
    except TypeError as error:
        raise InputError(f"the scenario holds a value that TOML cannot: {error}") from None
    return "\n".join([f"# {heading}\n# {made_with}\n", *blocks]).encode()
