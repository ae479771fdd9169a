"""Real tensors for a real state that is stored in complex ones."""

import numpy as np

from ..mps.chain import Chain
from ..numerics.backend import is_complex
from ..numerics.split import EXACT, Truncation

# A state counts as real if, up to a global phase, its imaginary part has less weight
# than this for each site. That is far below any circuit's infidelity.
_IMAGINARY = 1e-12


def real_form(chain: Chain) -> Chain | None:
    """The same state in real sites, up to a phase, or None if there is no such form."""
    if not is_complex(chain.sites[0]):
        return chain
    if not any(site.imag.any() for site in chain.sites):
        return Chain([site.real for site in chain.sites], 0, EXACT, chain.max_size)
    # Σ amplitude² is the square of the global phase, if there is one.
    square = np.ones((1, 1))
    for site in chain.sites:
        square = np.einsum("ab,aqpc,bqpd->cd", square, site, site, optimize=True)
    if abs(square.item()) < 1 - _IMAGINARY * len(chain):
        return None
    first, *others = chain.sites
    # Each complex entry becomes a real 2 by 2 block. The product's corner is the real
    # part.
    blocks = [
        np.concatenate(
            [np.concatenate([x.real, x.imag], 3), np.concatenate([-x.imag, x.real], 3)]
        )
        for x in (first / np.sqrt(square.item()), *others)
    ]
    blocks[0] = blocks[0][:1]
    blocks[-1] = blocks[-1][..., :1]
    result = Chain(blocks, 0, Truncation(chain.largest_bond()), chain.max_size)
    result.compress(0)
    return result
