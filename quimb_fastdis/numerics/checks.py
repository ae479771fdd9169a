"""Checks of arguments, shared by every layer."""

import math
from numbers import Real
from operator import index
from typing import Any

import numpy as np
from autoray import get_namespace

from .backend import Array, Dims, as_float, eps, is_complex
from .matrices import dagger, identity, zeros
from .tracing import is_traced, stop_gradient, transferred


class TooLargeError(ValueError):
    """An array would have more than ``max_size`` elements."""


def check_int(value: Any, name: str, minimum: int | None = 1) -> int:
    """``value`` as an integer of at least ``minimum``."""
    if type(value) is bool or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if minimum is not None and value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return index(value)


def check_real(value: Any, name: str, *, positive: bool = False) -> float:
    """``value`` as a float that is not negative or, if ``positive``, above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    number = float(value)
    if not (number > 0 if positive else number >= 0):
        bound = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} must be {bound}, not {value}.")
    return number


def check_flag(value: Any, name: str) -> bool:
    """``value`` as True or False. A string such as "False" is refused."""
    if value is True or value is False:
        return value
    is_integer = isinstance(value, int | np.integer | np.bool_)
    if value is None or (is_integer and value in (0, 1)):
        return bool(value)
    raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_dims(dims: Any, size: int | None = None) -> Dims:
    """``dims`` as two positive integers, whose product is ``size`` if given."""
    try:
        chi1, chi2 = dims
    except (TypeError, ValueError):
        raise TypeError(f"dims must be a pair (chi1, chi2), not {dims!r}.") from None
    if not (type(chi1) is type(chi2) is int and chi1 > 0 and chi2 > 0):
        chi1 = check_int(chi1, "dims[0]")
        chi2 = check_int(chi2, "dims[1]")
    if size is not None and chi1 * chi2 != size:
        if chi1 * chi2 < size:
            cure = (
                f"To keep only the {chi1 * chi2} heaviest states of k, use "
                "split_tripartite with these dims, or with iso_cutoff. To keep all, "
                "pad k with zeros up to the product of larger dims."
            )
        else:
            cure = f"Use smaller dims, or pad k with zeros up to {chi1 * chi2} states."
        raise ValueError(
            f"dims={(chi1, chi2)} do not fit the k leg: their product is "
            f"{chi1 * chi2}, and must be its size, {size}. {cure}"
        )
    return chi1, chi2


def check_size(
    size: int, max_size: int, what: str, cure: str = "Use smaller bond dimensions"
) -> None:
    """Refuse an array of more than ``max_size`` elements."""
    if type(max_size) is not int:
        check_real(max_size, "max_size")
    if size > max_size:
        raise TooLargeError(
            f"{what} would have 2**{math.log2(size):.1f} elements, more than "
            f"max_size={max_size}. {cure}, or raise max_size."
        )


def check_finite(x: Array, name: str) -> None:
    """Refuse NaN and infinity. Under jit they cannot be seen, and reach the result."""
    if not is_traced(x) and not get_namespace(x).isfinite(stop_gradient(x)).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")


def as_unitary(U: Any, A: Array, dims: Dims, name: str) -> Array:
    """A user's unitary for ``A[..., k, a, b]``, checked, with A's backend and dtype."""
    *batch, k, _, _ = A.shape
    U = stop_gradient(as_float(U, name))
    if is_complex(U) and not is_complex(A):
        raise TypeError(f"{name} is complex, but the tensor is real. Cast one of them.")
    tolerance = max(eps(U), eps(A)) ** 0.5
    U = transferred(U, A)
    if tuple(U.shape) in ((*dims, k), (*batch, *dims, k)):
        U = U.reshape(*U.shape[:-3], k, k)
    elif tuple(U.shape) != (k, k):
        raise ValueError(
            f"{name} must have the shape {(*batch, *dims, k)}, not {tuple(U.shape)}."
        )
    check_finite(U, name)
    U = U + zeros((*batch, 1, 1), A)
    error = float(abs(U @ dagger(U) - identity(k, A)).max())
    if not error <= tolerance:
        raise ValueError(f"{name} is not unitary: U U† is {error:.1e} from 1.")
    return U
