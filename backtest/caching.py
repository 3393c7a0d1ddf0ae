"""Keep what is slow to work out: a `Memo` by key, and `cached_property` as Python 3.12 has it.

In 3.11 the latter holds one lock for all the instances of a class. Threads then wait for each
other's unrelated work, and can deadlock with those that take turns in `parallel.py`.
"""

import sys
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

__all__ = ["Memo", "cached_property"]

Value = TypeVar("Value")


class Memo:
    """It keeps results by their keys, and starts afresh once it has the `most` that it may.

    Two threads may both compute one. A copy that is sent to another process starts empty.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._known: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self._most,)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the result that is kept for the `key`, or else compute it and keep it."""
        value: Value | None = self._known.get(key)
        if value is None:
            value = compute()
            if len(self._known) >= self._most:
                self._known = {}
            self._known[key] = value
        return value


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools

    class cached_property(functools.cached_property):
        """Two threads may both compute it; the first result is the one that is kept."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
