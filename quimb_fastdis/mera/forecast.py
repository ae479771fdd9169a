"""Checks that refuse a MERA at once if one of its later layers could not be built."""

import math
from itertools import pairwise

from numpy.random import Generator

from ..arrays.methods import Method
from ..mps.chain import Chain
from ..numerics.checks import check_size
from ..numerics.split import Truncation
from .coarse_grain import disentangle_odd_bonds, merge

# Up to this size a pair of sites takes milliseconds. So far the layers are built, since
# a structured state, such as GHZ, grows less than the generic one that is forecast.
_CHEAP_PAIR = 2**14


def check_exact_sizes(chain: Chain, has_gates: bool) -> None:
    """Refuse an exact MERA whose remaining layers would pass ``max_size``."""
    dims = [site.shape[1] for site in chain.sites]
    bonds = [*(len(site) for site in chain.sites), 1]

    def largest_pair() -> int:
        return max(
            dims[i] * dims[i + 1] * max(bonds[i] * bonds[i + 2], dims[i] * dims[i + 1])
            for i in range(len(dims) - 1)
        )

    if largest_pair() <= _CHEAP_PAIR:
        return
    while len(dims) > 2:
        cure = "Set max_bond or cutoff"
        check_size(largest_pair(), chain.max_size, "A layer of the exact MERA", cure)
        for i in range(1, len(dims) - 1, 2) if has_gates else ():
            widest = min(bonds[i] * dims[i], dims[i + 1] * bonds[i + 2])
            bonds[i + 1] = min(widest, bonds[i + 1] * min(dims[i : i + 2]) ** 2)
        bonds = [*bonds[:-1:2], 1]
        dims = [
            min(math.prod(dims[2 * n : 2 * n + 2]), left * right)
            for n, (left, right) in enumerate(pairwise(bonds))
        ]


def check_qubits_remain(
    chain: Chain, isometries: Truncation, method: Method, rng: Generator
) -> None:
    """Refuse Clifford gates if a trial of the first layer leaves more than qubits."""
    if len(chain) <= 4 or (isometries.max_bond or 3) <= 2:
        return
    disentangle_odd_bonds(chain, None, 0, method, rng)
    for i in reversed(range(0, len(chain) - 1, 2)):
        merge(chain, i, isometries)
    pairs = [chain.dims(i) for i in range(1, len(chain) - 1, 2)]
    if any(min(dims) > 1 and dims != (2, 2) for dims in pairs):
        raise ValueError(
            'The method "clifford" needs two qubits, but the sites of the second layer '
            "would be larger. Pass max_bond=2, or another method."
        )
