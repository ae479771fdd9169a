"""Compilation by Numba, with a cache on disk that is allowed to fail."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}

# For the functions that only other compiled ones call. They allocate nothing, and
# without reference counts they compile and run faster.
helper = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)

# For those with one caller, which saves LLVM from optimising them twice.
inlined = numba.njit(inline="always", **_OPTIONS)


class Kernel:
    """A function that compiles on first use, for each dtype."""

    def __init__(self, function: Callable[..., int]) -> None:
        self.function, self.is_cached = function, True
        try:
            self.compiled = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can be written to
            self._drop_cache()

    def __call__(self, *args: Any) -> int:
        try:
            return self.compiled(*args)
        except Exception:  # a damaged or unwritable cache file raises many kinds
            if not self.is_cached:
                raise
        folder = Path(self.compiled.stats.cache_path)
        with suppress(OSError):  # so that the next process can write a new cache
            for path in folder.glob(f"*.{self.function.__name__}-*.nb[ic]"):
                path.unlink()
        self._drop_cache()
        return self.compiled(*args)

    def _drop_cache(self) -> None:
        self.compiled, self.is_cached = numba.njit(**_OPTIONS)(self.function), False
