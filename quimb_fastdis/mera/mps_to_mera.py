"""`mps_to_mera`: a binary MERA from an MPS."""

import math
from dataclasses import replace
from itertools import pairwise

from numpy.random import Generator
from quimb.tensor import MERA, MatrixProductState
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, Method, MethodLike, as_method
from ..mps.chain import Chain
from ..mps.mps_chain import MpsChain
from ..mps.readers.as_mps import as_open_state
from ..numerics.backend import Array, Info, eps
from ..numerics.checks import check_int, check_size
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point
from ..numerics.info import update_info
from ..numerics.matrices import dagger
from ..numerics.scale import normalized
from ..numerics.split import MAX_PADDED_BOND, Truncation
from .coarse_grain import disentangle_odd_bonds, loss_without_gates, merge
from .quimb_mera import MeraBuilder

# A truncation of the working MPS may discard this share of the weight that the
# isometries have discarded up to that layer. This truncation saves 30% of the time.
_WORKING_SHARE = 0.01

# Before any isometry has truncated, the working MPS may discard this share of the
# weight that the next isometries would discard without gates. This truncation nearly
# halves the time.
_FORESEEN_SHARE = 1e-5

# An exact MERA is always attempted while a pair of sites has at most this many
# elements, which takes milliseconds. A structured state, such as GHZ, grows less than a
# generic state.
_CHEAP_PAIR = 2**14


@entry_point
def mps_to_mera(
    psi: MatrixProductState | Array,
    max_bond: int | None,
    *,
    cutoff: float = 0.0,
    max_mps_bond: int | None = None,
    sweeps: int = 3,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> MERA:
    r"""Turn an MPS into an open binary MERA, layer by layer.

    ::

          |       |       |
         ISO     ISO     ISO
        /   \   /   \   /   \
        |   [UNI]   [UNI]   |
        |   |   |   |   |   |
        0   1   2   3   4   5

    Parameters
    ----------
    psi : MatrixProductState or array
        Of any length, gauge and norm. It stays as it is. Anything that `as_mps` takes
        will do.
    max_bond : int or None
        The MERA's largest bond dimension. With None, the MERA is exact.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``).
    max_mps_bond : int, optional
        The largest bond dimension of the working MPS, from the first truncation by an
        isometry on. By default, twice the input's and at least 64.
    sweeps : int, optional
        Sweeps over each layer's disentanglers. A sweep fits each disentangler to lower
        the weight that its two isometries discard.
    method : str, method object or callable, optional
        How to find the disentanglers; see `find_disentangler`. The default is
        ``"truncating"``. ``"identity"`` gives a tree, and
        ``"clifford"`` disentanglers that are Clifford gates. Neither has sweeps.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vectors.
    info : dict, optional
        Receives ``"discarded"``, the sum of the relative weights cut off.
    progbar : bool, optional
        Show a progress bar.
    max_size : int, optional
        The most elements that two contracted sites, or a unitary, may have.

    Returns
    -------
    MERA
        With the site indices of ``psi``, and quimb's tags ``_UNI``, ``_ISO``,
        ``_LAYER{i}`` and, over each site's causal cone, its site tag. Every tensor is
        an isometry from its ``left_inds``, so the norm of ``psi`` is in ``exponent``.

    See Also
    --------
    mera_ground_state : A MERA from a Hamiltonian.
    fast_disentangle : With ``spectator_inds``, one gate of your own MERA.

    Examples
    --------
    The weight that a tree discards, and the weight that a MERA discards:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 3, seed=0)
    >>> info = {}
    >>> for method in "identity", "truncating":
    ...     mera = fd.mps_to_mera(psi, max_bond=2, method=method, seed=0, info=info)
    ...     print(f"{info['discarded']:.2f}")
    0.20
    0.04
    """
    solver = as_method(method)
    rng = as_rng(seed)
    psi = as_open_state(psi, max_size)
    check_int(sweeps, "sweeps", 0)
    if solver.is_discrete:  # a sweep would turn Clifford gates into general gates
        sweeps = 0
    isometries = Truncation(max_bond, cutoff)
    max_padded_bond = MAX_PADDED_BOND if max_bond is None else max_bond**2
    chain = MpsChain(psi, 0, Truncation(None, cutoff, max_padded_bond), max_size)
    chain.check_plain_state()
    if max_mps_bond is None:
        max_mps_bond = max(64, 2 * chain.largest_bond())
    check_int(max_mps_bond, "max_mps_bond")
    if solver.needs_qubits:
        _check_qubits_remain(chain.fresh_copy(), isometries, solver, rng)

    builder = MeraBuilder(psi.L, False, psi)
    layer = 0
    with tqdm(total=max(psi.L - 2, 0), unit="isometry", disable=not progbar) as bar:
        while len(chain) > 2:
            chain.truncation = _working_truncation(chain, isometries, max_mps_bond)
            chain.compress(0)
            if isometries.is_exact:
                _check_exact_sizes(chain, has_gates=not solver.is_identity)
            gates = disentangle_odd_bonds(chain, max_bond, sweeps, solver, rng)
            for i, gate in gates.items():
                U = dagger(gate).reshape(chain.dims(i) * 2)
                builder.add("_UNI", layer, U, [i, i + 1])
            for i in reversed(range(0, len(chain) - 1, 2)):
                builder.add("_ISO", layer, merge(chain, i, isometries), [i, i + 1])
                bar.update()
            builder.wires = builder.wires[::2]
            layer += 1

    top = chain.pair(0, for_gate=False) if psi.L > 1 else chain.sites[0]
    top, _ = normalized(top.reshape([site.shape[1] for site in chain.sites]))
    builder.add("_ISO", layer, top, range(len(chain)))
    builder.mera.exponent = psi.exponent + chain.log_norm / math.log(10)
    update_info(info, Info(discarded=chain.discarded))
    return builder.mera


def _working_truncation(
    chain: Chain, isometries: Truncation, max_mps_bond: int
) -> Truncation:
    """Limits for the working MPS that lose far less than the isometries do."""
    if chain.discarded > eps(chain.sites[0]):
        allowed = min(_WORKING_SHARE * chain.discarded / len(chain), 1e-3)
        return Truncation(max_mps_bond, max(isometries.cutoff, allowed))
    if isometries.max_bond is None:
        return chain.truncation
    foreseen = loss_without_gates(chain, isometries.max_bond)
    allowed = _FORESEEN_SHARE * foreseen / len(chain)
    return replace(chain.truncation, cutoff=max(isometries.cutoff, allowed))


def _check_exact_sizes(chain: Chain, has_gates: bool) -> None:
    """Refuse an exact MERA whose remaining layers would pass ``max_size``."""
    dims = [site.shape[1] for site in chain.sites]
    bonds = [*(len(site) for site in chain.sites), 1]

    def largest_pair() -> int:
        ks = [d * e for d, e in pairwise(dims)]
        return max(k * max(bonds[i] * bonds[i + 2], k) for i, k in enumerate(ks))

    if largest_pair() <= _CHEAP_PAIR:
        return
    while len(dims) > 2:
        cure = "Set max_bond or cutoff"
        check_size(largest_pair(), chain.max_size, "A layer of the exact MERA", cure)
        if has_gates:
            for i in range(1, len(dims) - 1, 2):
                widest = min(bonds[i] * dims[i], dims[i + 1] * bonds[i + 2])
                bonds[i + 1] = min(widest, bonds[i + 1] * min(dims[i : i + 2]) ** 2)
        bonds = [*bonds[:-1:2], 1]
        dims = [
            min(math.prod(dims[2 * n : 2 * n + 2]), left * right)
            for n, (left, right) in enumerate(pairwise(bonds))
        ]


def _check_qubits_remain(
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
