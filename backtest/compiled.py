"""How kernels are compiled and cached.

This uses numba's internals, which is why pyproject.toml allows only the minor version that is
tested.
"""

import hashlib
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from backtest.caching import cached_property
from backtest.digests import kernel_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE = 60  # seconds to wait for another process's kernel, before compiling it here too
_CHECKSUM_BYTES = 32


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for users' own functions. Ours use vectors that Python does not have."""
    config: Any = numba.config
    with global_compiler_lock:
        was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = was_disabled


class _KernelCache(FunctionCache):
    """A file for each signature, named for all the code in it, and checked when it is read.

    numba's own looks at a kernel's file alone, though its callees are compiled into it. And its
    index may point to an older release's code, if it was written and the code then could not be.
    Whatever goes wrong here costs only the time to compile.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._options = options
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._stem += f".{sys.implementation.cache_tag}"
        self._claim = ExitStack()

    @cached_property
    def _release(self) -> str:
        """Asked for at the first call, by when all that the kernel refers to is defined."""
        parts = (kernel_digest(self._py_func), self._options, numba.__version__)
        return f"{self._stem}-{_short(parts)}"

    def _file(self, signature: Any, context: Any) -> Path:
        machine = context.codegen().magic_tuple()
        return Path(self.cache_path, f"{self._release}-{_short((signature, machine))}.nbc")

    def compile_once(self, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
        """Give up any claim on the kernel once it is saved, or has failed."""
        with _jit_enabled(), self._claim:
            return load_or_compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Claim a kernel that the cache lacks, or wait for the process that has claimed it.

        Callers are claimed before their callees, so no two processes wait for each other.
        """
        context.refresh()
        if (cached := self._load(signature, context)) is not None:
            return cached
        from filelock import FileLock

        with suppress(OSError, NotImplementedError):  # a timeout, or a folder that cannot be locked
            self._impl.locator.ensure_cache_path()
            lock = FileLock(Path(self.cache_path, f"{self._stem}.lock"), _PATIENCE)
            self._claim.enter_context(lock)
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling may raise anything
            content = self._file(signature, context).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                saved_for, compiled = pickle.loads(payload)
                if saved_for == signature:
                    return self._impl.rebuild(context, compiled)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """The kernel's files from other releases go."""
        if not self._impl.check_cachable(compiled):
            return
        payload = serialize.dumps((signature, self._impl.reduce(compiled)))
        file = self._file(signature, compiled.target_context)
        with suppress(OSError):
            self._impl.locator.ensure_cache_path()
            with self._cache_file._open_for_write(file) as unfinished:
                unfinished.write(hashlib.sha256(payload).digest() + payload)
            for other in file.parent.glob(f"{self._stem}-*.nbc"):
                if not other.name.startswith(self._release):
                    other.unlink()


def _short(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def kernel(function: Function, **more: Any) -> Function:
    """Compile with numba, releasing the GIL so that chunks of paths can run on threads.

    numba caches beside the source, or in the user's cache folder where that is read-only.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    with _jit_enabled():
        compiled: Any = numba.njit(**options | more)(function)
    try:
        compiled._cache = _KernelCache(function, more)
    except RuntimeError:
        warnings.warn(
            "no folder is writable for compiled code, so every run compiles it again; "
            "set NUMBA_CACHE_DIR to one",
            stacklevel=1,
        )
        compiled.compile = _jit_enabled()(compiled.compile)
    else:
        compiled.compile = partial(compiled._cache.compile_once, compiled.compile)
    return cast(Function, compiled)


def contracted(function: Function) -> Function:
    """A kernel that may fuse a product with a sum. Nothing is reordered, so results never vary."""
    return kernel(function, fastmath={"contract"})


def inner(function: Function) -> Function:
    """A part of kernels that makes no array, and which Python would run slowly if at all.

    It needs no entry from Python and counts no references, so it compiles quickly.
    """
    options = {"error_model": "numpy", "fastmath": False, "_nrt": False}
    return register_jitable(**options)(function)
