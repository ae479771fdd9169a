"""The arguments of `fast_disentangle` that say whether and how it splits."""

from typing import NamedTuple

from ...numerics.checks import check_flag
from ...numerics.split import Truncation


class Splitting(NamedTuple):
    """The limits of a split, and the side of the cut that takes the singular values.

    A copy's bond needs a new name if its gauge changes, since the input keeps its
    gauge.
    """

    truncation: Truncation
    absorb: str
    keeps_bond_name: bool
    has_charges: bool = False


def as_splitting(
    contract: bool | str,
    max_bond: int | None,
    cutoff: float,
    absorb: str,
    has_gauges: bool,
    inplace: bool,
) -> Splitting | None:
    """The options of the split, or None if ``contract`` asks for no split."""
    if not isinstance(absorb, str) or absorb not in ("both", "left", "right"):
        error = ValueError if isinstance(absorb, str) else TypeError
        raise error(f'absorb must be "both", "left" or "right", not {absorb!r}.')
    if has_gauges and absorb != "both":
        raise ValueError(
            f"With gauges, the singular values go to the gauge. Leave out {absorb=}."
        )
    if isinstance(contract, str):
        if contract == "split":
            return Splitting(
                Truncation(max_bond, cutoff), absorb, inplace or not has_gauges
            )
        raise ValueError(f'contract must be False, True or "split", not {contract!r}.')
    check_flag(contract, "contract")
    if max_bond is not None or cutoff != 0:
        raise ValueError(
            'max_bond and cutoff limit a split, and need contract="split".'
        )
    if absorb != "both":
        raise ValueError(f'{absorb=} is for a split, and needs contract="split".')
    return None
