"""`cached_property` as Python 3.12 has it.

In 3.11 it holds one lock for all the instances of a class. Threads then wait for each other's
unrelated work, and can deadlock with those that take turns in `parallel.py`.
"""

import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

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
