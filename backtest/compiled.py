"""How kernels are compiled and cached."""

import hashlib
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE = 60  # seconds to wait for another process's kernel, before compiling it here too


@cache
def sources_digest() -> str:
    """Of every file that has kernels, and of the one whose constants they read."""
    package = Path(__file__).parent
    digest = hashlib.sha256((package / "contracts" / "schedule.py").read_bytes())
    for folder in ("accounting", "engine", "models", "pricing"):
        for file in sorted((package / folder).rglob("*.py")):
            source = file.read_bytes()
            if re.search(rb"^@(kernel|contracted|inner|intrinsic)", source, re.MULTILINE):
                digest.update(source.replace(b"\r\n", b"\n"))
    return digest.hexdigest()


class _KeyedOnAllKernels(FunctionCache):
    """numba's cache looks at a kernel's own file alone, though its callees are compiled into it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        own = self._impl.locator.get_source_stamp()
        stamp = (own, sources_digest())
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)
        self._claim = ExitStack()

    def compile_once(self, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
        """Give up any claim on the kernel once it is saved, or has failed."""
        with global_compiler_lock, self._claim:
            return load_or_compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Claim a kernel that the cache lacks, or wait for the process that has claimed it.

        Callers are claimed before their callees, so no two processes wait for each other.
        """
        if (cached := super().load_overload(signature, context)) is not None:
            return cached
        with suppress(TimeoutError):
            self._claim.enter_context(self._file_lock(self._impl.filename_base, _PATIENCE))
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Two processes must not give two signatures of one kernel the same file."""
        with self._file_lock("kernels"):
            super().save_overload(signature, compiled)

    def _file_lock(self, name: str, timeout: float = -1) -> AbstractContextManager[Any]:
        """In the cache's folder. By default it is waited for without end."""
        from filelock import FileLock

        self._impl.locator.ensure_cache_path()
        return FileLock(Path(self.cache_path) / f"{name}.lock", timeout)


def kernel(function: Function, **more: Any) -> Function:
    """Compile with numba, releasing the GIL so that chunks of paths can run on threads.

    numba caches beside the source, or in the user's cache folder where that is read-only.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options | more)(function)
    try:
        compiled._cache = _KeyedOnAllKernels(function)
    except RuntimeError:
        warnings.warn(
            "no folder is writable for compiled code, so every run compiles it again; "
            "set NUMBA_CACHE_DIR to one",
            stacklevel=1,
        )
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
