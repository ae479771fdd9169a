"""Timers and tables for the benchmarks."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def race(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Each function's best seconds per call, taking turns so that noise is shared."""
    repeats = [max(1, int(0.03 / timed(f)[1])) for f in functions]
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for n, (function, count) in enumerate(zip(functions, repeats)):
            start = time.perf_counter()
            for _ in range(count):
                function()
            best[n] = min(best[n], (time.perf_counter() - start) / count)
    return best


def peak_bytes(function: Callable[..., Any], *args: Any, **kwargs: Any) -> int:
    """The most memory that a call holds at once, NumPy's arrays included."""
    tracemalloc.start()
    try:
        function(*args, **kwargs)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    text = [f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells]
    print("| " + " | ".join(text) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    """Print a title and the head of a Markdown table."""
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def verdict(met: bool) -> str:
    """The word that stands beside a target."""
    return "met" if met else "MISSED"
