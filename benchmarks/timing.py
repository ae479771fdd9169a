"""Timers, tables and pictures for the benchmarks."""

import os
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import quimb_fastdis as fd

# Each method has one colour in all pictures. The examples use the same ones.
COLORS = {
    "auto": "C6",
    "identity": "C7",
    "fast": "C0",
    "lowdin": "C1",
    "polished": "C2",
    "converged": "C3",
    "clifford": "C4",
    "truncating": "C5",
}


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def side_by_side(*functions: Callable[[], Any], rounds: int = 31) -> list[float]:
    """Each function's seconds per call, from short turns that share the noise.

    A shared machine's pace drifts, so each turn is taken relative to its round, and
    the median over the rounds counts. A slow comparison stops after 20 seconds.
    """
    for function in functions:  # may load or compile
        function()
    repeats = [max(1, int(0.01 / timed(f)[1])) for f in functions]
    logs, deadline = [], time.perf_counter() + 20
    while len(logs) < rounds and (len(logs) < 3 or time.perf_counter() < deadline):
        turns = [timeit(f, number=n) / n for f, n in zip(functions, repeats)]
        logs.append(np.log(turns))
    pace = np.mean(logs, axis=1, keepdims=True)
    return np.exp(np.median(logs - pace, axis=0) + np.median(pace)).tolist()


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


def save_picture(figure: Any, name: str) -> None:
    """Write a matplotlib figure to ``results/``."""
    Path("results").mkdir(exist_ok=True)
    figure.savefig(f"results/{name}", dpi=110)
    print(f"\nWrote results/{name}")


@contextmanager
def one_thread() -> Iterator[None]:
    """For BLAS, and for the package's kernel."""
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        yield


def run_parts(**parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all, with one thread."""
    chosen = sys.argv[1:] or list(parts)
    if unknown := set(chosen).difference(parts):
        sys.exit(f"Unknown part {sorted(unknown)}: choose from {list(parts)}.")
    for dtype in float, complex:  # loads the kernels
        fd.find_disentangler(np.ones((4, 2, 2), dtype), (2, 2), method="polished")
    for name in chosen:
        with nullcontext() if name == "threads" else one_thread():
            parts[name]()
