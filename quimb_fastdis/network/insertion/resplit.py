"""Contraction of a gate with two tensors, which are then split again.

::

        |   |                 |   |
       [ gate]               [ gate]                |   |
        |   |       ->        |   |         ->    ==A---B==
      ==A---B==          ==Q--R---R--Q==

Only the small factors R are contracted with the gate, and split by an SVD. If A has
weights, its R includes them. The new A is then made from the old A by a projector, so
no weight is ever inverted.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import Tensor, rand_uuid

from ...numerics.backend import Array, convert, eps
from ...numerics.matrices import with_identity
from ...numerics.multiplets import TieBreaker
from ...numerics.split import EXACT, NO_PADDING, Truncation
from ...numerics.tracing import is_traced, requires_grad
from .. import algebra
from ..algebra import other_legs, product, scaled, size_of
from ..balance import balanced, equilibrated
from ..environment import Environment
from ..symmray_arrays import dense_vector, scaled_vector, times_diagonals
from ..tensors import any_array, is_block_sparse
from .holders import Holders


class Resplit(NamedTuple):
    """Two tensors, any gauge between them, the loss, and quimb's exponent."""

    tensors: Sequence[Tensor]
    gauge: Array | None
    discarded: Any
    exponent: float


class Splitter:
    """The splits of some holders after a gate.

    ``outputs`` has the gate's legs for each new tensor. The tensor with the number
    ``absorber`` takes the singular values. If that is None, both tensors or the gauge
    do.
    """

    def __init__(
        self,
        holders: Holders,
        gate: Tensor,
        outputs: Sequence[Sequence[str]],
        bond: str,
        absorber: int | None,
        environment: Environment,
        ties: TieBreaker | None,
    ) -> None:
        self.holders = holders
        self.gate = gate
        self.outputs = outputs
        self.bond = bond
        self.absorber = absorber
        self.ties = ties
        self.environment = environment
        tensors = environment.gauges.on_inner_bonds(holders.tensors)
        units, logs = zip(*map(scaled, tensors))
        self.log_norm = sum(logs)
        self.tensors = units if len(units) == 2 else self._as_pair(*units)

    def _as_pair(self, tensor: Tensor) -> Sequence[Tensor]:
        """One tensor as two, of which one is the identity on the smaller side."""
        sides = self.holders.sides
        n = 0 if tensor.inds_size(sides[0]) <= tensor.inds_size(sides[1]) else 1
        pair = algebra.with_identity_on(tensor, sides[n] or list(self.holders.k)[:1])
        return pair[::-1] if n else pair

    def split(self, truncation: Truncation) -> Resplit:
        """The split with the least error within these limits."""
        environment = self.environment
        if environment.has_gradient():
            if not (environment.gauges.are_given or self._may_cut(truncation)):
                return self._by_products(truncation)
            environment = replace(environment, is_constant=False)
        if environment.gauges.are_given:
            return self._by_gauges(environment, truncation)
        if truncation.cutoff or environment.is_trusted(
            self.holders.tids, self.holders.sides
        ):
            return self._by_svd(self.tensors, self._weighted(environment), truncation)

        # Approximate weights could take a real part of the state for rounding errors.
        if truncation.max_bond is None:
            return self._without_loss()
        found = self._by_svd(self.tensors, self._weighted(environment), truncation)
        if found.tensors[0].inds_size([self.bond]) == truncation.max_bond:
            return found
        whole = self._without_loss()
        fits = whole.tensors[0].inds_size([self.bond]) <= truncation.max_bond
        return whole if fits else found

    def _exact_bond(self) -> int:
        """The bond dimension that generic tensors of these shapes would need."""
        bonds = []
        for tensor, side, outputs in zip(
            self.tensors, self.holders.sides, self.outputs
        ):
            rank = min(
                tensor.inds_size(side), size_of(tensor) // tensor.inds_size(side)
            )
            bonds.append(rank * self.gate.inds_size(outputs))
        return min(bonds)

    def _may_cut(self, truncation: Truncation) -> bool:
        limit = truncation.max_bond or math.inf
        return bool(truncation.cutoff) or self._exact_bond() > limit

    def _weighted(self, environment: Environment) -> list[Tensor | None]:
        """Each tensor with its weights, or None if it has no weights."""
        tids = self.holders.tids
        sides = self.holders.sides
        if len(tids) == 2:
            before = self.holders.tensors
            after, _ = environment.weighted(tids, sides)
        else:
            before = list(self.tensors)
            weights = environment.weights(tids, sides)
            after = [
                environment.weigh(t, side, weights) for t, side in zip(before, sides)
            ]
        # At low rank a QR has no gradient, but the projectors have one.
        spared = before if environment.is_constant else []
        return [None if any(t is x for x in spared) else scaled(t)[0] for t in after]

    def _by_gauges(self, environment: Environment, truncation: Truncation) -> Resplit:
        """The split under the gauges, unless tiny gauges hide a real part of the state.

        Around a loop, the gauges of a state such as GHZ shrink to rounding errors, and
        the tensors grow to make up for it. The gauges' roots still show the whole
        state.
        """
        found = self._by_svd(self.tensors, self._weighted(environment), truncation)
        gauge = dense_vector(found.gauge)
        if (
            not (environment.is_constant or self._may_cut(truncation))
            and len(gauge) < self._exact_bond()
        ):
            exact = self._by_products(truncation)
            size = exact.tensors[0].inds_size([self.bond])
            return exact._replace(gauge=convert(np.ones(size), gauge))
        if truncation.cutoff or len(gauge) == truncation.max_bond or is_traced(gauge):
            return found
        if not environment.gauges.have_tiny_entries():
            return found
        weighted = self._weighted(replace(environment, power=0.5))
        same_rank = self._by_svd(self.tensors, weighted, Truncation(len(gauge)))
        if same_rank.discarded < eps(gauge) ** 0.5:
            return found
        return self._by_svd(self.tensors, weighted, truncation)

    def _without_loss(self) -> Resplit:
        """The split that drops only rounding errors, in any diagonal gauge."""
        tensors = balanced(self.tensors)
        weighted = list(map(equilibrated, tensors, self.holders.sides))
        return self._by_svd(tensors, weighted, EXACT)

    def _reduced(self, tensor: Tensor, outer: list[str]) -> list[Tensor]:
        """A tensor with no weights as Q and R, or whole if the QR gains nothing."""
        is_tall = tensor.inds_size(outer) ** 2 > size_of(tensor)
        if is_block_sparse(tensor) and not is_tall:
            return [tensor]
        # Even a wide QR makes the new bond's phases independent of the outer bonds'
        # basis.
        return list(algebra.qr_split(tensor, outer, rand_uuid()))

    def _by_svd(
        self,
        tensors: Sequence[Tensor],
        weighted: Sequence[Tensor | None],
        truncation: Truncation,
    ) -> Resplit:
        """The truncation of the gated tensors that has the least weighted error."""
        inward = {*self.gate.inds, *set(tensors[0].inds).intersection(tensors[1].inds)}
        large = []
        cores = []
        for tensor, core in zip(tensors, weighted):
            basis: list[Tensor] = []
            if core is None:
                *basis, core = self._reduced(tensor, other_legs(tensor, inward))
            elif core.inds_size(other_legs(core, inward)) ** 2 > size_of(core):
                core = algebra.as_weight(core, [x for x in core.inds if x in inward])
            large.append(basis)
            cores.append(core)
        theta, log_theta = scaled(product(*cores, self.gate))
        rows = [*other_legs(cores[0], inward), *self.outputs[0]]
        *vectors, values, discarded = algebra.svd_split(
            theta, rows, self.bond, truncation, self.ties
        )

        # Each new tensor is its large factors times one small factor.
        log_norm = self.log_norm + log_theta
        small = list(vectors)
        for n in 0, 1:
            if weighted[n] is not None:
                inverse = algebra.divided_adjoint(vectors[1 - n], self.bond, values)
                small[n], log = scaled(product(inverse, cores[1 - n], self.gate))
                large[n] = [tensors[n]]
                log_norm = log_norm + log - log_theta
        gauge = None
        absorber = self.absorber
        if self.environment.gauges.are_given:
            gauge, log_gauge = scaled_vector(values)
            log_norm = log_norm + log_gauge
        elif absorber is None:
            small = [times_diagonals(x, {self.bond: values**0.5}) for x in small]
        else:
            small[absorber] = times_diagonals(small[absorber], {self.bond: values})
        small, exponent = algebra.with_factor(small, absorber, log_norm)
        pair = [product(*large[n], small[n]) for n in (0, 1)]
        has_gradient = requires_grad(any_array(theta))
        if absorber is not None and (
            weighted[1 - absorber] is not None or has_gradient
        ):
            pair = self._with_isometry(pair, NO_PADDING)
        return Resplit(pair, gauge, discarded, exponent)

    def _by_products(self, truncation: Truncation) -> Resplit:
        """An exact split by products alone, whose gradient is right at any rank."""
        factors = [
            algebra.dense_factors(tensor, side, rand_uuid(), with_identity)
            for tensor, side in zip(self.tensors, self.holders.sides)
        ]
        bases, cores = zip(*factors)
        theta = product(*cores, self.gate)
        rows = [bases[0].inds[-1], *self.outputs[0]]
        halves = algebra.dense_factors(theta, rows, self.bond, with_identity)
        pair = list(map(product, bases, halves))
        if self.absorber is not None:
            pair = self._with_isometry(pair, truncation)
        pair, exponent = algebra.with_factor(pair, self.absorber, self.log_norm)
        return Resplit(pair, None, 0.0, exponent)

    def _with_isometry(self, pair: list[Tensor], limits: Truncation) -> list[Tensor]:
        """The pair, after the absorber has taken the other tensor's R factor."""
        order = 1 if self.absorber else -1
        other, absorber = pair[::order]
        return list(algebra.with_isometry(other, absorber, self.bond, limits))[::order]
