"""Conjugation of an MPO by gates, which keeps its constant, its terms and its scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import autoray as ar
import numpy as np
from tqdm import tqdm

from ...numerics.backend import (
    Array,
    Dims,
    as_complex,
    as_double,
    convert,
    eps,
    is_complex,
)
from ...numerics.entry import warn
from ...numerics.linalg import polar
from ...numerics.matrices import dagger, identity
from ...numerics.scale import normalized_sites, with_norm
from ...numerics.split import SPLIT_NOISE, Truncation
from ...numerics.tracing import requires_grad, to_host, transferred
from ..autodiff import reapply_gates
from ..base_chain import Gate
from ..chain import Chain, directions, sites_of
from ..sites import conjugated
from .local_chain import LocalChain, chain_of_operator
from .operator_terms import direct_sum, has_hidden_terms, without_constant

# The operator's own entries are off by a few eps of their precision.
ENTRY_NOISE = 10

# Above this discarded weight the user is warned. The result is then off by a third of
# the operator's norm.
_LARGE_LOSS = 0.1


class Operator(NamedTuple):
    """The sites of an MPO, quimb's exponent for them, and the weight that they lack."""

    sites: list[Array]
    exponent: float
    discarded: float


def conjugate_by_gates(
    sites: Sequence[Array],
    gates: Sequence[Gate],
    truncation: Truncation,
    max_size: int,
    progbar: bool = False,
    log_norm: float = 0.0,
    like: Array = None,
) -> Operator:
    """The operator ``exp(log_norm) G H G†``, where H has these sites.

    A site is ``[l, lower, upper, r]``. The work is done in double precision, and the
    result has the dtype of ``like``, which by default is the first site.
    """
    if any(is_complex(G) for G, _ in gates):
        sites = [as_complex(site) for site in sites]
    like = sites[0] if like is None else like
    shapes = [site.shape[1:3] for site in sites]
    if ar.infer_backend(like) == "jax" and not any(map(requires_grad, sites)):
        # JAX would compile every step, and by default has no double precision.
        sites = [to_host(site) for site in sites]
    sites, log_sites = normalized_sites(map(as_double, sites), "H")
    log_norm += log_sites

    matrices = []
    are_unitary = True
    for gate in gates:
        i = gate.site
        dims = shapes[i][0], shapes[i + 1][0]
        G, new_dims = gate.as_matrix(dims)
        G, is_unitary = _in_working_precision(G, sites[0])
        matrices.append(Gate(G.reshape(*new_dims, *dims), i))
        shapes[i : i + 2] = [(d, d) for d in new_dims]
        are_unitary &= is_unitary
    if truncation.is_exact and any(map(requires_grad, sites)):
        sites, log_gates, _ = reapply_gates(sites, matrices, 0, max_size, True)
        return _finished(sites, log_norm + log_gates, 0.0, like)

    # Unitaries do not change the constant. It is set aside, since a large constant
    # would hide the other terms from a truncation. But the trace of a projector would
    # add tiny terms that pass for rounding errors.
    constant = None
    is_square = all(q == p for q, p in shapes)
    if are_unitary and is_square and not has_hidden_terms(sites):
        sites, constant = without_constant(sites)
    split_noise = SPLIT_NOISE * eps(sites[0])
    noise = max(split_noise, ENTRY_NOISE * eps(like)) if gates else split_noise
    limits = replace(truncation, cutoff=max(truncation.cutoff, noise**2))
    chain = chain_of_operator(sites, limits, max_size)
    steps = zip(matrices, directions(sites_of(gates)))
    for gate, rightward in tqdm(
        steps, total=len(gates), unit="gate", disable=not progbar
    ):
        G, dims = gate.as_matrix(chain.dims(gate.site))
        theta = conjugated(G, chain.swapped_pair(gate.site, ""), dims)
        chain.replace_pair(gate.site, theta, rightward)
    chain.compress(0)
    discarded = chain.discarded
    all_noise = (len(gates) + 2 * len(sites)) * noise**2
    may_hide_loss = _has_cut_hidden_terms(chain, all_noise)

    if constant is not None:
        sites, _, _ = with_norm(chain.sites, None, chain.log_norm)
        sites = direct_sum(sites, _resized_constant(constant, shapes))
        # Beside the constant, a term can be hidden that was not hidden before.
        chain = chain_of_operator(
            sites, replace(truncation, cutoff=split_noise**2), max_size
        )
        chain.compress(0)
        discarded += chain.discarded
        may_hide_loss |= _has_cut_hidden_terms(chain, all_noise)
    if may_hide_loss:
        warn(
            "H has terms, such as a projector on many sites, that the Frobenius norm "
            "hides. The truncation may have changed them by more than the discarded "
            "weight says. Transform them apart, or pass no max_bond and no cutoff."
        )
    elif gates and discarded > _LARGE_LOSS:
        given = {
            "raise max_bond": truncation.max_bond,
            "lower cutoff": truncation.cutoff,
        }
        cures = [f"{cure} from {limit}" for cure, limit in given.items() if limit]
        warn(
            f"The truncations discarded a weight of {discarded:.2g}, since the gates "
            f"spread the operator. To lose less, {' and '.join(cures)}."
        )
    return _finished(chain.sites, log_norm + chain.log_norm, discarded, like)


def _has_cut_hidden_terms(chain: Chain, noise: float) -> bool:
    """Whether a limit has cut an operator whose loss the Frobenius norm cannot show."""
    return isinstance(chain, LocalChain) and chain.discarded > noise


def _resized_constant(constant: Sequence[Array], shapes: Sequence[Dims]) -> list[Array]:
    """The sites of a multiple of the identity, after swaps of unequal sites."""
    sites = []
    for site, (size, _) in zip(constant, shapes):
        factor = site[0, 0, 0, 0]
        eye = identity(size, site).reshape(1, size, size, 1)
        sites.append(factor * eye)
    return sites


def _finished(
    sites: Sequence[Array],
    log_norm: float,
    discarded: float,
    like: Array,
) -> Operator:
    """The operator with the input's precision."""
    sites, exponent, _ = with_norm([convert(x, like) for x in sites], None, log_norm)
    return Operator(sites, exponent, discarded)


def _in_working_precision(G: Array, like: Array) -> tuple[Array, bool]:
    """A gate with the dtype of ``like``, and whether the gate is unitary.

    A gate that is unitary in single precision is made unitary in double precision.
    Otherwise its rounding error would rescale all terms of H, on distant sites too.
    """
    G = transferred(G, like)
    error = float(abs(G @ dagger(G) - identity(len(G), G)).max())
    is_unitary = error < SPLIT_NOISE * float(np.finfo("float32").eps)
    if is_unitary and error > 4 * eps(G):
        G = polar(G)
    return G, is_unitary
