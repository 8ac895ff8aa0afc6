"""The decorators of compiled code, and the cache that keeps it between runs."""

import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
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
    """The instruction sets that numba compiles for; NUMBA_CPU_FEATURES overrides the host's."""
    features = numba.config.CPU_FEATURES
    listed = get_host_cpu_features() if features is None else features
    return {feature[1:] for feature in listed.split(",") if feature.startswith("+")}


def kernel_sources() -> list[Path]:
    package = Path(__file__).parents[2]
    return sorted(source for pattern in _SOURCES for source in package.glob(pattern))


@functools.cache
def cache_folder() -> Path | None:
    """A writable folder named after all that the machine code depends on, or None if there is none.

    Numba alone would miss an edit to a helper in another file, and would write into the install.
    """
    # Numba files its code under this: the architecture, and the processor's name and features.
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, processor)).encode())
    for source in kernel_sources():
        digest.update(f"{source}{source.stat().st_mtime}".encode() + source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for base in (
        Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "hpcqc"),
        Path(tempfile.gettempdir(), f"hpcqc-{os.getuid()}"),
    ):
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that we run, so it must be nobody else's.
            if base.stat().st_uid == os.getuid():
                folder_path = base / digest.hexdigest()[:16]
                folder_path.mkdir(exist_ok=True)
                if os.access(folder_path, os.W_OK):
                    return folder_path
    return None


@contextmanager
def cache_lock() -> Iterator[None]:
    """Keep other processes from filling the cache at the same time, where the file system has locks."""
    folder = cache_folder()
    with (folder / "lock").open("w") if folder else tempfile.TemporaryFile("w") as file:
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX)
        yield


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba's own first imports all that it could compile, which takes longer than a small job does."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it."""
    folder = cache_folder()
    # Numba reads the setting here and not again, so other users of numba keep their own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(**_OPTIONS)(function)
        if folder is not None:
            compiled._cache = _QuickCache(function)
        return cast(Function, compiled)
    finally:
        numba.config.CACHE_DIR = theirs


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def implements(generic: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """Make this the body of `generic` wherever a kernel passes it a named tuple of `kind` first."""

    def register(function: Function) -> Function:
        def select(*arguments: Any) -> Function | None:
            return function if arguments[0].instance_class is kind else None

        overload(generic, strict=False, jit_options={"forceinline": True, **_INTERNAL})(select)
        return function

    return register
