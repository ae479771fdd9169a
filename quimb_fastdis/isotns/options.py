"""The options that all functions on a PEPS share, and their warning of a large loss."""

from dataclasses import dataclass, replace

from numpy.random import Generator

from ..arrays.methods import Method, MethodLike, as_method
from ..numerics.checks import check_int
from ..numerics.entry import MAX_SIZE, Seed, as_rng, warn
from ..numerics.split import MAX_PADDED_BOND, Truncation

# Above this discarded weight the user is warned. Good runs discard about 1e-3.
_LARGE_LOSS = 1e-2


@dataclass(frozen=True)
class MoveOptions:
    """The options of a Moses move. ``center`` truncates the centre's row and column."""

    max_bond: int | None
    center: Truncation
    sweeps: int
    method: Method
    rng: Generator
    max_size: int = MAX_SIZE

    @property
    def is_exact(self) -> bool:
        """Whether nothing is ever truncated."""
        return self.max_bond is None and self.center.is_exact


def as_move_options(
    max_bond: int | None,
    max_center_bond: int | None,
    method: MethodLike,
    seed: Seed,
    max_size: int,
) -> MoveOptions:
    """Check the arguments that all functions on a PEPS take, and gather them."""
    if max_bond is not None:
        check_int(max_bond, "max_bond")
    if max_center_bond is not None:
        check_int(max_center_bond, "max_center_bond")
    max_padded_bond = MAX_PADDED_BOND if max_bond is None else max_bond**2
    center = Truncation(max_center_bond, 0.0, max_padded_bond)
    return MoveOptions(max_bond, center, 0, as_method(method), as_rng(seed), max_size)


def with_refinements(moves: MoveOptions, cutoff: float, sweeps: int) -> MoveOptions:
    """A copy of ``moves`` with the centre's ``cutoff`` and variational ``sweeps``."""
    center = replace(moves.center, cutoff=cutoff)
    return replace(moves, center=center, sweeps=check_int(sweeps, "sweeps", 0))


def warn_if_lossy(discarded: float, moves: MoveOptions) -> None:
    """Tell the user of a large truncation, and name the limits that caused it."""
    if not discarded > _LARGE_LOSS:
        return
    cures = []
    if moves.max_bond is not None:
        cures.append(f"raise max_bond from {moves.max_bond}")
    if moves.center.max_bond is not None:
        cures.append(f"raise max_center_bond from {moves.center.max_bond}")
    if moves.center.cutoff:
        cures.append(f"lower cutoff from {moves.center.cutoff}")
    warn(
        f"The truncations discarded a weight of {discarded:.2g}, so the result may be "
        f"far from that of peps. To lose less, {' and '.join(cures)}."
    )
