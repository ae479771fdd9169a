"""Compilation by Numba, with a cache on disk that is allowed to fail."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}

# The decorator for functions that only other compiled functions call. They allocate
# nothing, and they compile and run faster without reference counts.
helper = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)

# The decorator for functions with one caller. Inlining saves LLVM from optimising them
# twice.
inlined = numba.njit(inline="always", **_OPTIONS)


def _digest() -> str:
    """A short hash of the source in this folder, and of the processor's kind."""
    paths = [path for path in files(__package__).iterdir() if path.name.endswith(".py")]
    texts = sorted(path.read_bytes() for path in paths)
    processor = [
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    ]
    texts.append(repr(processor).encode())
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]


class Kernel(event.Listener):
    """A function that compiles on first use, for each dtype, and logs when it does."""

    def __init__(self, function: Callable[..., int]) -> None:
        # Numba notices a change in the function's own file, but not in its helpers'
        # files. It names its cache files after the function, so the name gets a hash of
        # all the source. Numba writes these files with no lock, so each kind of
        # processor that shares the folder needs names of its own too.
        function.__qualname__ = f"{function.__name__}_{_digest()}"
        self.function = function
        self.uncached = numba.njit(**_OPTIONS)(function)
        try:
            self.compiled = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can be written to
            self.compiled = self.uncached
        event.register("numba:compile", self)

    @property
    def is_cached(self) -> bool:
        """Whether the cache on disk is still in use."""
        return self.compiled is not self.uncached

    def __call__(self, *args: Any) -> int:
        compiled = self.compiled
        try:
            return compiled(*args)
        # A damaged or unwritable cache file raises many kinds of error.
        except Exception:
            if compiled is self.uncached:
                raise
        folder = Path(compiled.stats.cache_path)
        with suppress(OSError):  # so that the next process can write a new cache
            for path in folder.glob(f"*.{self.function.__qualname__}-*.nb[ic]"):
                path.unlink()
        self.compiled = self.uncached  # several threads may do this at once
        return self.uncached(*args)

    def on_start(self, compilation: event.Event) -> None:
        """Numba calls this before it compiles anything that is not in its cache."""
        if compilation.data["dispatcher"] is not self.compiled:
            return
        # A warning is the lowest level that Python shows without any set-up.
        logging.getLogger("quimb_fastdis").warning(
            "quimb_fastdis is compiling %s for %s tensors. That takes seconds. %s",
            self.function.__name__,
            "complex" if "complex" in str(compilation.data["args"]) else "real",
            "This happens once." if self.is_cached else "This happens once a process.",
        )

    def on_end(self, compilation: event.Event) -> None:
        """Numba requires this method, though there is nothing more to log."""
