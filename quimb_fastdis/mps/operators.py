"""An operator in the frame of some gates."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import autoray as ar
from quimb.tensor import MatrixProductOperator
from tqdm import tqdm

from ..network.inplace import inplace_variant
from ..numerics.backend import (
    Array,
    Info,
    as_complex,
    as_float,
    convert,
    eps,
    is_complex,
)
from ..numerics.checks import MAX_SIZE, check_finite, check_flag, check_info, check_int
from ..numerics.matrices import is_identity
from ..numerics.split import Truncation
from ..numerics.tracing import stop_gradient, to_host
from .as_mps import as_open_chain
from .chain import directions
from .mps_chain import MpsChain

# Each gate leaves rounding errors of some eps, which must not raise the bonds.
_NOISE = 100


def transform_operator(
    H: MatrixProductOperator,
    gates: Iterable[tuple[Array, tuple[int, int]]],
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> MatrixProductOperator:
    """``G H G†``, where G is the product of the gates in the order in which they apply.

    If ``phi = G·psi``, then the result in phi has the expectation value of H in psi.
    Clifford gates keep a Hamiltonian's bond small. Others raise it with every layer.

    Parameters
    ----------
    H : MatrixProductOperator
        Open, in any gauge and of any norm.
    gates : iterable of (array, (int, int))
        Gates on neighbouring sites, outputs first, as from `disentangle_mps` or
        `compress_mps`.
    max_bond : int, optional
        The most singular values that a bond keeps.
    cutoff : float, optional
        The relative weight that each split may discard, in the Frobenius norm (quimb's
        ``"rsum2"``). Rounding noise is always dropped.
    info : dict, optional
        Receives ``"discarded"``, the sum of the relative weights cut off.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``H`` itself, as ``transform_operator_`` does.
    max_size : int, optional
        The most elements that two contracted sites may have.

    Returns
    -------
    MatrixProductOperator
        On the backend of H. It is complex if H or a gate is.
    """
    check_info(info)
    check_flag(progbar, "progbar")
    check_flag(inplace, "inplace")
    truncation = Truncation(max_bond, cutoff)
    if not isinstance(H, MatrixProductOperator):
        raise TypeError(
            f"H must be a quimb MatrixProductOperator, not {type(H).__name__}."
        )
    H = as_open_chain(H, max_size, inplace, "H")
    chain = MpsChain(H, 0, truncation, max_size, gates_only=True)
    sizes = [site.shape[1] for site in chain.sites]
    if sizes != [site.shape[2] for site in chain.sites]:
        raise ValueError("H must be square: each site needs two open legs of one size.")
    if not isinstance(gates, Iterable):
        raise TypeError(f"gates must be a list of (array, (i, i + 1)), not {gates!r}.")
    checked = [_as_matrix(entry, n, sizes) for n, entry in enumerate(gates)]
    checked = [(G, i) for G, i in checked if not is_identity(G)]
    precision = max(eps(x) for x in (chain.sites[0], *(G for G, _ in checked)))
    floor = (_NOISE * precision) ** 2
    chain.truncation = replace(truncation, cutoff=max(cutoff, floor))

    # Both legs of a site become one, on which G acts as conj(G) ⊗ G.
    complex_gates = any(is_complex(G) for G, _ in checked)
    chain.rearrange(
        lambda x: (as_complex(x) if complex_gates else x).reshape(
            len(x), -1, 1, x.shape[3]
        )
    )
    bonds = [i for _, i in checked]
    turns = zip(checked, directions(bonds))
    for (G, i), rightward in tqdm(
        turns, total=len(bonds), unit="gate", disable=not progbar
    ):
        chain.apply(
            _doubled(_like(G, chain.sites[0]), sizes[i], sizes[i + 1]), i, rightward
        )
    chain.compress(0)
    result = H if inplace else H.copy()
    chain.write(result)
    if info is not None:
        info["discarded"] = chain.discarded
    return result


transform_operator_ = inplace_variant(transform_operator)


def _as_matrix(entry: Any, number: int, sizes: list[int]) -> tuple[Array, int]:
    """A checked gate as a matrix, and its left site."""
    name = f"gates[{number}]"
    try:
        gate, (i, j) = entry
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (array, (i, i + 1)).") from None
    i, j = (check_int(site, f"A site of {name}", 0) for site in (i, j))
    if abs(i - j) != 1 or max(i, j) >= len(sizes):
        raise ValueError(
            f"{name} is on the sites {i, j}, which must be neighbours among the "
            f"{len(sizes)} of H."
        )
    gate, dims = stop_gradient(as_float(gate, name)), (sizes[i], sizes[j])
    k = math.prod(dims)
    if tuple(gate.shape) not in (dims * 2, (k, k)):
        raise ValueError(
            f"{name} must have the shape {dims * 2}, not {tuple(gate.shape)}."
        )
    check_finite(gate, name)
    if i > j:
        gate = gate.reshape(dims * 2).swapaxes(0, 1).swapaxes(2, 3)
    return gate.reshape(k, k), min(i, j)


def _like(G: Array, site: Array) -> Array:
    return convert(
        G if ar.infer_backend(G) == ar.infer_backend(site) else to_host(G), site
    )


def _doubled(G: Array, d: int, e: int) -> Array:
    """The action on two sites' legs (lower, upper, lower, upper)."""
    both = G.conj().reshape(d, 1, e, 1, d, 1, e, 1) * G.reshape(1, d, 1, e, 1, d, 1, e)
    return both.reshape((d * e) ** 2, -1)
