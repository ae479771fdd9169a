"""The gate of `fast_disentangle` if a split follows, and the loss of that split."""

import math
from typing import Any

from numpy.random import Generator

from ...arrays.methods import Method
from ...arrays.problem import Problem
from ...numerics.backend import Array, Info
from ...numerics.info import NO_RUN
from ...numerics.matrices import identity
from ...numerics.tracing import choose, is_traced
from ..environment import Environment
from ..gate_legs import GateLegs
from ..legs import Group
from .holders import Holders
from .insert import Change, absorbed_gates
from .loss import has_lost, measured_loss, warn_if_cut_blindly
from .splitting import Splitting


def split_gate(
    method: Method,
    problem: Problem,
    gate_legs: GateLegs,
    ends: list[Holders],
    tags: Group,
    environment: Environment,
    splitting: Splitting,
    rng: Generator,
    info: Info | None,
) -> tuple[Array, list[Change]]:
    """The unitary for the region's ``problem``, and the changes that split it in."""
    holders = ends[0]
    splitting = splitting._replace(has_charges=gate_legs.sectors is not None)
    guards_loss = method.guards_loss and splitting.truncation.max_bond is not None
    # The cut of the split can differ from the cut that the user has named.
    first_output = holders.outputs[holders.left]
    is_at_bond = tuple(holders.out)[: len(first_output)] == first_output
    is_at_bond &= math.prod(holders.out[x] for x in first_output) == gate_legs.dims[0]
    if guards_loss and is_at_bond:
        order = -1 if holders.left else 1
        at_bond = gate_legs.problem(environment, holders.tids, [holders.sides[::order]])
        U = method.solve_for_split(problem, splitting.truncation, rng, info, at_bond)
    else:
        U = method.solve(problem, rng, info)

    def split(U: Array) -> tuple[list[Change], Any, bool]:
        """The changes, their loss, and whether the method has seen that very loss."""
        gates = gate_legs.at_ends(U, ends)
        changes = absorbed_gates(ends, gates, tags, environment, splitting)
        loss = None
        if guards_loss or info is not None:
            loss = measured_loss(ends, gates[0], changes, environment)
        if loss is not None:
            return changes, loss if is_traced(loss) else float(loss), False
        was_seen = is_at_bond and not any(end.sides for end in ends[1:])
        return changes, sum(change.discarded for change in changes), was_seen

    changes, loss, was_seen = split(U)
    if guards_loss and not was_seen and has_lost(changes):
        eye = identity(len(U), U)
        untouched, its_loss, _ = split(eye)
        if is_traced(U):
            U = choose(loss < its_loss, U, eye)
            changes, loss, _ = split(U)
        elif its_loss <= loss and loss > splitting.truncation.cutoff:
            U = eye
            changes = untouched
            loss = its_loss
            if info is not None:
                info.update(NO_RUN)
    if environment.is_declared and not environment.gauges.are_given:
        warn_if_cut_blindly(holders, changes, environment)
    if info is not None:
        info["discarded"] = loss
    return U, changes
