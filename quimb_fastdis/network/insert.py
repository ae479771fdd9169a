"""Insertion of a unitary into a network: lazily, contracted, or split again."""

from quimb.tensor import PTensor, Tensor, TensorNetwork

from ..numerics.backend import Array, Info
from ..numerics.checks import check_flag
from ..numerics.split import Truncation
from .environment import Environment, Gauges
from .inplace import all_or_nothing, replace_tensors
from .legs import Names, as_group
from .sides import Side

_GATE_TAGS = "DISENTANGLER", "DISENTANGLER_DAG"


class Insertion:
    """How a gate will go in. All that could refuse it is checked before it is found."""

    def __init__(
        self,
        tn: Tensor | TensorNetwork,
        sides: list[Side],
        contract: bool | str,
        max_bond: int | None,
        cutoff: float,
        tags: Names | None,
        inplace: bool,
        max_size: int,
    ) -> None:
        self.tn, self.sides, self.contract, self.inplace = tn, sides, contract, inplace
        self.tags = () if tags is None else as_group(tags, "tags")
        self.truncation = None
        if not isinstance(contract, str):
            check_flag(contract, "contract")
            if max_bond is not None or cutoff != 0:
                raise ValueError(
                    'max_bond and cutoff limit a split, and need contract="split".'
                )
        elif contract == "split":
            self.truncation = Truncation(max_bond, cutoff)
        else:
            raise ValueError(
                f'contract must be False, True or "split", not {contract!r}.'
            )
        if inplace and (
            isinstance(tn, PTensor) or (isinstance(tn, Tensor) and not contract)
        ):
            raise ValueError(
                "A lone Tensor can change in place only with contract=True, and if it "
                "is not parametrized. Otherwise use the returned network."
            )
        for side in sides if contract else ():
            side.check_contractible(self.truncation is not None, max_size)

    def apply(
        self,
        U: Array,
        outside: Environment,
        gauges: Gauges | None,
        info: Info | None,
        report: Info | None,
    ) -> Tensor | TensorNetwork:
        """Put U on the first side and its adjoint on any second. Fill in ``info``."""
        tn, is_lone = self.tn, isinstance(self.tn, Tensor)
        gates = list(zip(self.sides, (U, U.conj()) if self.sides[1:] else (U,)))
        changes = [
            side.absorb(gate, self.tags, outside, self.truncation)
            for side, gate in (gates if self.contract else ())
        ]
        if is_lone:
            result = (
                TensorNetwork([tn], virtual=True) if self.inplace else self.sides[0].tn
            )
        else:
            result = tn if self.inplace else tn.copy()
        tids = [tid for side in self.sides for tid in side.tids]
        with all_or_nothing(result, tids, info, gauges):
            if info is not None:
                info.update(report or {})
                if self.truncation is not None:
                    info["discarded"] = sum(change.discarded for change in changes)
            for side, change in zip(self.sides, changes):
                if gauges is not None:
                    change.update(gauges)
                if is_lone:
                    (new,) = change.tensors
                    if self.inplace:
                        tn.modify(
                            data=new.data, inds=new.inds, tags=new.tags, left_inds=None
                        )
                    return tn if self.inplace else new
                replace_tensors(result, side.tids, change.tensors)
                result.exponent += change.exponent
            for (side, gate), tag in zip(() if changes else gates, _GATE_TAGS):
                side.add_lazily(result, gate, (tag, *self.tags), not self.inplace)
        return result
