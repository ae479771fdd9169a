"""A test of many arrays at once for multiples of isometries, as by Freivalds.

M is such a multiple if ``M† M = c``. The test multiplies M by a few fixed vectors, and
compares the overlaps of the images with the overlaps of the vectors.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np
from autoray import get_namespace

from .backend import Array, as_float, eps
from .jit import jit_compiled
from .matrices import Table, dagger
from .tracing import as_lists, is_traced, stop_gradient

# The overlaps of an isometry may be off by this many eps.
ISOMETRY_NOISE = 100

# Arrays of one shape are tested in stacks of up to this many entries, which fit in the
# processor's cache.
_STACK = 2**15

_PROBES = 4


def isometry_factors(
    arrays: Sequence[Array], columns: Sequence[tuple[int, ...]]
) -> list[float]:
    """For each array, the c of ``M† M = c``, or 0 if there is no such c.

    ``columns`` has the axes that form the columns of M. The result is also 0 under jit,
    and for an array that holds no dense floats.
    """
    alike = defaultdict(list)
    for n, (x, axes) in enumerate(zip(arrays, columns)):
        alike[type(x), x.dtype, x.shape, axes].append(n)
    found = defaultdict(list)
    with np.errstate(all="ignore"):
        for (kind, dtype, shape, axes), numbers in alike.items():
            count = max(1, _STACK // math.prod(shape))
            for start in range(0, len(numbers), count):
                some = numbers[start : start + count]
                stack = _stacked([arrays[n] for n in some])
                if stack is not None:
                    found[kind, dtype].append((some, _deviations(stack, axes)))

        # The host reads one result for each dtype, once the device has all its work.
        factors = [0.0] * len(arrays)
        for results in found.values():
            numbers, parts = zip(*results)
            values = _factors(get_namespace(parts[0]).concatenate(parts))
            for n, value in zip(chain(*numbers), as_lists(values)):
                factors[n] = value
    return factors


def _stacked(arrays: list[Array]) -> Array | None:
    try:
        first = as_float(arrays[0], "tn")
    except TypeError:
        return None
    stack = get_namespace(first).stack(arrays) if arrays[1:] else first[None]
    return None if is_traced(stack) else stop_gradient(as_float(stack, "tn"))


@jit_compiled
def _deviations(stack: Array, axes: tuple[int, ...]) -> Array:
    """For each array: c, and then numbers that vanish if ``M† M = c``."""
    columns = [1 + axis for axis in axes]
    rows = [axis for axis in range(1, stack.ndim) if axis not in columns]
    size = math.prod([stack.shape[axis] for axis in columns])
    M = get_namespace(stack).transpose(stack, (0, *rows, *columns))
    probes, readout = _tables(size)
    images = M.reshape(len(stack), -1, size) @ probes.like(stack)
    return (dagger(images) @ images).reshape(len(stack), -1) @ readout.like(stack)


@lru_cache(maxsize=256)
def _tables(size: int) -> tuple[Table, Table]:
    """The fixed vectors, and the matrix that takes their overlaps to `_deviations`."""
    probes = np.random.default_rng(0).normal(size=(size, _PROBES))
    expected = (probes.T @ probes).ravel()
    basis = np.linalg.qr(expected[:, None], mode="complete")[0]
    return Table(probes), Table(basis / (basis[:, 0] @ expected))


@jit_compiled
def _factors(deviations: Array) -> Array:
    xp = get_namespace(deviations)
    factors = deviations[:, 0].real
    limits = ISOMETRY_NOISE * eps(factors) * factors
    errors = xp.max(abs(deviations[:, 1:]), axis=1)
    # Near the least float, an error would underflow before the factor does.
    return xp.where((errors < limits) & (limits * eps(factors) > 0), factors, 0)
