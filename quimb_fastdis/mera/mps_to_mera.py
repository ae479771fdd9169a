"""`mps_to_mera`: a binary MERA from an MPS."""

import math

from quimb.tensor import MERA, MatrixProductState
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike, as_method
from ..mps.as_mps import as_open_state
from ..mps.mps_chain import MpsChain
from ..numerics.backend import Array, Info, eps
from ..numerics.checks import MAX_SIZE, Seed, as_rng, check_flag, check_info, check_int
from ..numerics.entry import entry_point
from ..numerics.matrices import dagger
from ..numerics.scale import normalized
from ..numerics.split import MAX_PADDED_BOND, Truncation
from .coarse_grain import disentangle_odd_bonds, loss_without_gates, merge
from .forecast import check_exact_sizes, check_qubits_remain
from .network import MeraBuilder

# The working MPS may discard this share of the weight that the isometries have so far,
# which saves a sixth of the time.
_WORKING_SHARE = 0.01
# Before they have discarded any, it may lose this share of what they would discard with
# no gates under them. That saves a third of the time.
_FORESEEN_SHARE = 1e-5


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
         |    UNI     UNI    |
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
        Sweeps over each layer's disentanglers, which fit them to lower the weight that
        its isometries discard. A sweep makes one pass, or three if no gate is larger
        than 16 by 16.
    method : str, method object or callable, optional
        How to find the disentanglers; see `find_disentangler`. The default is a short
        optimisation of the Rényi-½ entropy. ``"identity"`` gives a tree, with no
        sweeps.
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
    """
    solver, rng = as_method(method), as_rng(seed)
    check_info(info)
    check_flag(progbar, "progbar")
    psi = as_open_state(psi, max_size)
    check_int(sweeps, "sweeps", 0)
    if solver.is_identity:
        sweeps = 0
    isometries = Truncation(max_bond, cutoff)
    max_padded_bond = MAX_PADDED_BOND if max_bond is None else max_bond**2
    chain = MpsChain(psi, 0, Truncation(None, cutoff, max_padded_bond), max_size)
    chain.check_plain_state()
    if max_mps_bond is None:
        max_mps_bond = max(64, 2 * chain.largest_bond())
    check_int(max_mps_bond, "max_mps_bond")
    if solver.needs_qubits:
        check_qubits_remain(chain.copy(), isometries, solver, rng)
    builder, layer = MeraBuilder(psi.L, False, psi), 0

    with tqdm(total=max(psi.L - 2, 0), unit="isometry", disable=not progbar) as bar:
        while len(chain) > 2:
            if chain.discarded > eps(chain.sites[0]):
                allowed = min(_WORKING_SHARE * chain.discarded / len(chain), 1e-3)
                chain.truncation = Truncation(max_mps_bond, max(cutoff, allowed))
            elif max_bond is not None:
                allowed = (
                    _FORESEEN_SHARE * loss_without_gates(chain, max_bond) / len(chain)
                )
                chain.truncation = Truncation(
                    None, max(cutoff, allowed), max_padded_bond
                )
            chain.compress(0)
            if isometries.is_exact:
                check_exact_sizes(chain, has_gates=not solver.is_identity)
            gates = disentangle_odd_bonds(chain, max_bond, sweeps, solver, rng)
            for i, gate in gates.items():
                U = dagger(gate).reshape(chain.dims(i) * 2)
                builder.add("_UNI", layer, U, [i, i + 1])
            for i in reversed(range(0, len(chain) - 1, 2)):
                builder.add("_ISO", layer, merge(chain, i, isometries), [i, i + 1])
                bar.update()
            builder.wires, layer = builder.wires[::2], layer + 1
    top = chain.pair(0, for_gate=False) if psi.L > 1 else chain.sites[0]
    top = top.reshape([site.shape[1] for site in chain.sites])
    builder.add("_ISO", layer, normalized(top)[0], range(len(chain)))
    builder.mera.exponent = psi.exponent + chain.log_norm / math.log(10)
    if info is not None:
        info["discarded"] = chain.discarded
    return builder.mera
