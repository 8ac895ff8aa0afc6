"""The decorators of compiled code, and the cache that keeps it between runs."""

import fcntl
import functools
import hashlib
import importlib.resources
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counting, which would sit in their inner loops.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True}

# The modules whose code, constants or named tuples' layouts end up in the machine code. A test keeps the list whole.
_SOURCES = ("runtime/compiled/*.py", "kernels/**/*.py", "model/operators/system.py")


def cpu_features() -> set[str]:
    """Return the instruction sets that numba compiles for. NUMBA_CPU_FEATURES overrides the host's."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = get_host_cpu_features()
    return {feature.removeprefix("+") for feature in features.split(",") if feature.startswith("+")}


def kernel_sources() -> list[Path]:
    """Return the source files that the machine code depends on."""
    package = Path(str(importlib.resources.files("hpcqc")))
    return sorted(source for pattern in _SOURCES for source in package.glob(pattern))


def _cache_key() -> str:
    """Hash all that the machine code depends on: Python, numba, the processor and the sources."""
    # Numba files its code under this tuple: the architecture, and the processor's name and features.
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, processor)).encode())
    for source in kernel_sources():
        digest.update(f"{source}{source.stat().st_mtime}".encode() + source.read_bytes())
    return digest.hexdigest()[:16]


def _cache_bases() -> list[Path]:
    """Return where the cache may go, best first: NUMBA_CACHE_DIR or the user's cache, then the temporary folder."""
    temporary = Path(tempfile.gettempdir(), f"hpcqc-{os.getuid()}")
    try:
        return [Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir(), "hpcqc"), temporary]
    except RuntimeError:  # The user has no home, as in some containers.
        return [temporary]


@functools.cache
def cache_folder() -> Path | None:
    """Return a writable folder for the machine code, or None if there is none.

    Numba's own choice would miss an edit to a helper in another file, and would write into the install.
    """
    key = _cache_key()
    for base in _cache_bases():
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base.stat().st_uid != os.getuid():  # We run the code in the cache, so it must be nobody else's.
                continue
            folder = base / key
            folder.mkdir(exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@contextmanager
def cache_lock() -> Iterator[None]:
    """Keep other processes from filling the cache at the same time, where the file system has locks."""
    folder = cache_folder()
    if folder is None:
        yield
        return
    with (folder / "lock").open("w") as file:
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX)
        yield


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code directly. Numba's cache first imports its whole compiler, which outlasts a small job."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it."""
    compiled = numba.njit(**_OPTIONS)(function)
    folder = cache_folder()
    if folder is not None:
        # A cache reads this setting only when it is made, so other users of numba keep theirs.
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            compiled._cache = _QuickCache(function)
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def implements(generic: Callable[..., Any], tuple_class: type) -> Callable[[Function], Function]:
    """Make the decorated function the body of `generic` wherever its first argument is a named tuple of this class."""

    def register(function: Function) -> Function:
        def select(*arguments: Any) -> Function | None:
            return function if arguments[0].instance_class is tuple_class else None

        overload(generic, strict=False, jit_options={"forceinline": True, **_INTERNAL})(select)
        return function

    return register
