"""`apply_gates`: a list of gates, applied to an MPS or undone."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from autoray import infer_backend
from quimb.tensor import TensorNetwork
from tqdm import tqdm

from ..network.tensors import any_array
from ..numerics.backend import Array, Info, as_complex, convert, eps, is_complex
from ..numerics.checks import check_flag
from ..numerics.entry import MAX_SIZE, entry_point, inplace_variant, warn
from ..numerics.split import SPLIT_NOISE, Truncation
from ..numerics.tracing import requires_grad, to_host
from .chain import directions, sites_of
from .gate_list import read_gates
from .readers.as_mps import as_open_chain
from .site_charges import site_charges
from .working_copy import working_copy

# Undoing gates must raise the bond dimension. A run without truncation warns only above
# this bond dimension, where one gate takes seconds.
_RUNAWAY_BOND = 1024


@entry_point
def apply_gates(
    psi: TensorNetwork,
    gates: Iterable[tuple[Array, tuple[int, int]]],
    *,
    inverse: bool = False,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> TensorNetwork:
    """Apply a list of gates to an MPS, or undo them.

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator the gates act on the lower
        legs, as in `disentangle_mps`.
    gates : iterable of (array, (int, int))
        Gates on neighbouring sites, outputs first, in the order in which they apply. A
        swap of unequal sites has the shape ``(d', d, d, d')``. They are symmray's
        arrays if the arrays of ``psi`` are.
    inverse : bool, optional
        Undo the gates: apply their adjoints in reverse order, with a fermion's signs.
        The gates must then be unitary.
    max_bond : int, optional
        The largest bond dimension. Without this or ``cutoff`` the result is exact, and
        a warning says when the bond dimension grows large.
    cutoff : float, optional
        The relative weight that each split may discard (quimb's ``"rsum2"``).
    info : dict, optional
        Receives ``"discarded"``, the sum of the relative weights cut off, and
        ``"cur_orthog"``.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``psi`` itself, as ``apply_gates_`` does.
    max_size : int, optional
        The most elements that two contracted sites, or a gate, may have.

    Returns
    -------
    MatrixProductState or MatrixProductOperator
        With the backend and precision of ``psi``. It is complex if ``psi`` or a gate
        is. A truncation does not lower its norm.

    See Also
    --------
    shrink_mps, disentangle_mps, compress_mps : Return such gates.
    transform_operator : Applies the gates to both sides of an operator.

    Examples
    --------
    Gates turn a GHZ state into a product state, and their inverse brings it back:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_ghz_state(6)
    >>> phi, gates = fd.shrink_mps(psi)
    >>> back = fd.apply_gates(phi, gates, inverse=True)
    >>> print(phi.max_bond(), back.max_bond(), f"{back.H @ psi:.6f}")
    1 2 1.000000

    Forwards, and in place:

    >>> psi = fd.apply_gates_(psi, gates)
    >>> psi.max_bond()
    1
    """
    truncation = Truncation(max_bond, cutoff)
    inverse = check_flag(inverse, "inverse")
    given = psi
    psi = as_open_chain(given, max_size, inplace)
    entries = read_gates(gates, psi.L, "psi")
    # JAX would compile each step for each new shape.
    arrays = [any_array(tensor) for tensor in psi]
    uses_host = infer_backend(arrays[0]) == "jax" and not any(
        map(requires_grad, arrays)
    )
    chain = working_copy(
        psi, 0, truncation, max_size, convert=to_host if uses_host else None
    )
    checked = chain.read_gates(entries, inverse)
    conserved = site_charges(given, chain.sizes(), None, "U1")
    if conserved is not None and all(G.ndim == 2 for G, _ in checked):
        chain.charges = conserved.on_bonds()
    runaway = math.inf
    if truncation.is_exact:
        runaway = max(_RUNAWAY_BOND, chain.largest_bond())
        noise = (SPLIT_NOISE * eps(chain.any_array())) ** 2
        chain.truncation = replace(truncation, cutoff=noise)

    steps = zip(checked, directions(sites_of(checked)))
    for gate, rightward in tqdm(steps, total=len(checked), disable=not progbar):
        chain.apply(gate, rightward)
        if chain.bond_dimension(gate.site) > runaway:
            runaway = math.inf  # one warning is enough
            warn(
                f"The bond dimension has reached {chain.largest_bond()}, and can grow "
                "with each gate. Set max_bond or cutoff."
            )
    if not truncation.is_exact:
        chain.compress(0)
    if uses_host:
        like = as_complex(chain.like) if is_complex(chain.any_array()) else chain.like
        chain.convert(partial(convert, like=like))
    return chain.deliver(psi, inplace, info, Info(discarded=chain.discarded))


apply_gates_ = inplace_variant(apply_gates)
