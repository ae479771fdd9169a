"""Conjugation of an MPO by gates, which keeps its constant, its terms and its scale."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import autoray as ar
import numpy as np
from tqdm import tqdm

from ..numerics.backend import (
    Array,
    Dims,
    as_complex,
    as_double,
    convert,
    eps,
    is_complex,
)
from ..numerics.linalg import polar
from ..numerics.matrices import dagger, identity
from ..numerics.scale import normalized_sites, with_norm
from ..numerics.split import SPLIT_NOISE, Truncation
from ..numerics.tracing import requires_grad, stop_gradient, to_host
from .autodiff import reapply_gates
from .chain import Chain
from .gates import Gate, directions, sites_of
from .local_chain import LocalChain
from .operator_terms import balanced, direct_sum, has_hidden_terms, without_constant

# The operator's own entries are off by a few eps of their precision.
_ENTRY_NOISE = 10


def conjugate_by_gates(
    sites: Sequence[Array],
    gates: Sequence[Gate],
    truncation: Truncation,
    max_size: int,
    progbar: bool = False,
    log_norm: float = 0.0,
    like: Array = None,
) -> tuple[list[Array], float, float]:
    """The sites of ``exp(log_norm) G H G†``, their exponent and the discarded weight.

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
    noise = max(SPLIT_NOISE * eps(sites[0]), _ENTRY_NOISE * eps(like) * bool(gates))
    matrices = [_in_working_precision(G, sites[0]) for G, _ in gates]
    bonds, constant = sites_of(gates), None
    actions = [
        Gate(_conjugation(G, shapes[i][0]), i) for (G, _), i in zip(matrices, bonds)
    ]
    if truncation.is_exact and any(map(requires_grad, sites)):
        flat = [_fused(site) for site in sites]
        sites, log, _ = reapply_gates(flat, actions, 0, max_size)
        return *_finished(sites, log_norm + log_sites + log, shapes, like), 0.0

    if all(q == p for q, p in shapes) and all(unitary for _, unitary in matrices):
        sites, constant = without_constant(sites)  # unitaries leave it as it is
    kind: type[Chain] = Chain
    if has_hidden_terms([stop_gradient(site) for site in sites]):
        sites, kind = balanced(sites), LocalChain
    limits = replace(truncation, cutoff=max(truncation.cutoff, noise**2))
    chain = kind(map(_fused, sites), 0, limits, max_size)
    steps = zip(actions, directions(bonds))
    for step in tqdm(steps, total=len(bonds), unit="gate", disable=not progbar):
        chain.apply(*step)
    chain.compress(0)
    discarded = chain.discarded
    if kind is LocalChain and discarded > (len(bonds) + 2 * len(sites)) * noise**2:
        warnings.warn(
            "H has terms, such as a projector on many sites, that the Frobenius norm "
            "hides. The truncation may have changed them by more than the discarded "
            "weight says. Transform them apart, or pass no max_bond and no cutoff.",
            stacklevel=4,
        )
    if constant is not None:
        sites = direct_sum(
            with_norm(chain.sites, None, chain.log_norm)[0], [*map(_fused, constant)]
        )
        limits = replace(truncation, cutoff=(SPLIT_NOISE * eps(sites[0])) ** 2)
        chain = kind(sites, 0, limits, max_size)
        chain.compress(0)
        discarded += chain.discarded
    log_norm += log_sites + chain.log_norm
    return *_finished(chain.sites, log_norm, shapes, like), discarded


def _fused(site: Array) -> Array:
    """The site with its two physical legs as one."""
    return site.reshape(len(site), -1, 1, site.shape[3])


def _finished(
    sites: Sequence[Array], log_norm: float, shapes: Sequence[Dims], like: Array
) -> tuple[list[Array], float]:
    """Sites in the input's shape and precision, and their exponent."""
    sites = [
        convert(site.reshape(len(site), *shape, -1), like)
        for site, shape in zip(sites, shapes)
    ]
    return with_norm(sites, None, log_norm)[:2]


def _in_working_precision(G: Array, like: Array) -> tuple[Array, bool]:
    """A gate with the dtype of ``like``, and whether it is unitary.

    A gate that is unitary in single precision is made so in double precision. Otherwise
    it would scale the terms of H, however far from it they are, by its rounding error.
    """
    same_backend = ar.infer_backend(G) == ar.infer_backend(like)
    G = convert(G if same_backend else to_host(G), like)
    error = float(abs(G @ dagger(G) - identity(len(G), G)).max())
    is_unitary = error < SPLIT_NOISE * float(np.finfo("float32").eps)
    return polar(G) if is_unitary and error > 4 * eps(G) else G, is_unitary


def _conjugation(G: Array, d: int) -> Array:
    """``conj(G) ⊗ G``, on the legs (lower, upper, lower, upper) of two sites."""
    e = len(G) // d
    both = G.conj().reshape(d, 1, e, 1, d, 1, e, 1) * G.reshape(1, d, 1, e, 1, d, 1, e)
    return both.reshape((d * e) ** 2, -1)
