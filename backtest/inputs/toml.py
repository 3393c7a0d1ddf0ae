"""TOML from users."""

import re
import tomllib
from typing import Any

MOST_KEY_PARTS = 50
_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(
    rf"(?:^|[\[{{,])[ \t]*+(?:{_PART}[ \t]*+\.[ \t]*+){{{MOST_KEY_PARTS}}}", re.MULTILINE
)


def parse(text: str) -> dict[str, Any]:
    """The parser's time and memory go with the square of a key's parts, so those are limited."""
    if match := _LONG_KEY.search(text):
        line = text.count("\n", 0, match.start()) + 1
        raise ValueError(f"a key has over {MOST_KEY_PARTS} parts (at line {line})")
    return tomllib.loads(text)
