"""A digest of all that a result depends on, so that chunks of different runs are never mixed."""

import hashlib
import inspect
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress

import cloudpickle

from backtest.digests import code_digest
from backtest.engine.view.strategy import Strategy
from backtest.inputs.limits import MOST_TABLE_BYTES
from backtest.inputs.text import read_bytes
from backtest.scenario.document import Document
from backtest.store import formats


def _pickled(value: object) -> bytes:
    """Whole, unlike a `repr`. What cannot be pickled cannot be compared, so it matches nothing."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:  # pickling runs the object's own code, which may raise anything
        return secrets.token_bytes()


def _content(strategy: Strategy) -> Iterator[bytes]:
    """Its attributes, and the code and constants of its classes."""
    yield _pickled(strategy.__getstate__())
    for base in type(strategy).__mro__:
        if base in Strategy.__mro__:
            continue
        yield base.__qualname__.encode()
        with suppress(OSError, TypeError):  # typed at a prompt, so it has no source
            yield inspect.getsource(base).encode()
        for name, member in vars(base).items():
            if inspect.isfunction(member):
                yield member.__code__.co_code
                yield _pickled((member.__code__.co_consts, member.__code__.co_names))
            elif not name.startswith(("__", "_abc")) and not hasattr(member, "__get__"):
                yield _pickled(member)


def fingerprint(
    scenarios: list[Document], passed: Mapping[str, Strategy], statistics: object = None
) -> str:
    """`statistics` matter where summaries are kept, as they are between the cells of a sweep."""
    digest = hashlib.sha256(_pickled(statistics) if statistics else b"")
    digest.update(code_digest().encode())
    digest.update(
        repr(([scenario.to_dict() for scenario in scenarios], formats.versions())).encode()
    )
    with scenarios[0].errors_prefixed():
        for path in dict.fromkeys(path for scenario in scenarios for path in scenario.files):
            digest.update(read_bytes(path, MOST_TABLE_BYTES))
    for name, strategy in passed.items():
        digest.update(name.encode())
        for piece in _content(strategy):
            digest.update(piece)
    return digest.hexdigest()
