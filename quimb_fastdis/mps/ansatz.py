"""The state that gates make of a chain, and its fidelity with a target."""

from dataclasses import dataclass

from ..numerics.backend import Array, eps
from ..numerics.split import Truncation
from .chain import Chain
from .gates import Gate, sites_of
from .overlap import Overlap

# The overlap is contracted exactly up to this many elements for each site, which takes
# some seconds. Beyond that, the gates are applied to the chain with this truncation.
_MEASURE_WORK, _SIMULATION = 2**24, Truncation(256, 1e-14)


@dataclass(frozen=True)
class Ansatz:
    """A start of norm 1, and the gates that act on it, in time order."""

    start: Chain
    gates: list[Gate]

    def cost(self, target: Chain) -> float:
        """``-log(fidelity)`` with the target."""
        return self.measure(target)[0]

    def measure(self, target: Chain) -> tuple[float, Array, float]:
        """The cost, the phase of ``<target|state>``, and any weight discarded."""
        start, gates = self.start.copy(), self.gates
        overlap = Overlap(target.sites, sites_of(gates), start.sites)
        if overlap.work > _MEASURE_WORK * len(target):
            start, gates = start.after(gates, _SIMULATION), []
            overlap = Overlap(target.sites, [], start.sites)
        cost, phase = overlap.cost_and_phase([U for U, _ in gates], start.sites)
        return max(cost, 0.0), phase, start.discarded


def is_exact(cost: float, target: Chain) -> bool:
    """Whether a cost is no more than the rounding error of its contraction."""
    return cost < 20 * eps(target.sites[0]) * len(target)
