"""The states of Qiskit and Qiskit Aer, read without importing them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from quimb.tensor import TensorNetwork

from .cores import assemble


def is_from(psi: Any, library: str) -> bool:
    """Whether the class of ``psi``, or one of its parents, is from this library."""
    return any(cls.__module__.partition(".")[0] == library for cls in type(psi).__mro__)


def is_statevector(psi: Any) -> bool:
    """Whether this is a Qiskit ``Statevector``."""
    if not (is_from(psi, "qiskit") and hasattr(psi, "reverse_qargs")):
        return False
    return np.ndim(getattr(psi, "data", 0)) == 1


def is_aer(psi: Any) -> bool:
    """Whether this is the pair ``(gammas, lambdas)`` of Qiskit Aer.

    The gammas alone are refused, since they could pass for amplitudes.
    """
    if _are_gammas(psi):
        raise ValueError(
            "psi looks like the gammas of a Qiskit Aer MPS. Pass the whole pair "
            "(gammas, lambdas). If it holds amplitudes, pass np.array(psi)."
        )
    return isinstance(psi, list | tuple) and len(psi) == 2 and _are_gammas(psi[0])


def _are_gammas(gammas: Any) -> bool:
    """Whether each entry has one matrix for each state, and their bonds match."""
    if not isinstance(gammas, list | tuple) or not gammas:
        return False
    bond = 1
    for gamma in gammas:
        if not isinstance(gamma, list | tuple) or not gamma:
            return False
        shapes = {tuple(getattr(matrix, "shape", ())) for matrix in gamma}
        shape = shapes.pop()
        if shapes or len(shape) != 2 or shape[0] != bond:
            return False
        bond = shape[1]
    return bond == 1


def from_aer(psi: Sequence[Any]) -> TensorNetwork:
    """The MPS of Aer's Vidal form, in which the Schmidt values stand between sites."""
    gammas, lambdas = psi
    cores = [np.stack(gamma, axis=1) for gamma in gammas]  # [left, state, right]
    bonds = [core.shape[2:] for core in cores[:-1]]
    if not hasattr(lambdas, "__len__") or [np.shape(s) for s in lambdas] != bonds:
        raise ValueError(
            "The lambdas of psi do not fit its gammas. They must be one vector for "
            f"each bond, of the shapes {bonds}."
        )
    for i, values in enumerate(lambdas):
        cores[i] = cores[i] * np.asarray(values)
    return assemble(cores, 0.0)
