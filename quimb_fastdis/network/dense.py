"""`fast_disentangle` on dense arrays: the region's array, and how its gate goes in."""

from quimb.tensor import Tensor, TensorNetwork

from ..arrays.charges import Sectors
from ..numerics.backend import Array, Dims, as_float, resolved
from ..numerics.checks import check_finite, check_size
from ..numerics.linalg import r_factor
from ..numerics.tracing import stop_gradient
from .environment import Environment
from .insertion.branches import Branches
from .insertion.holders import Holders
from .insertion.insert import Change, absorbed_gates, gates_for, lazy_gates
from .insertion.splitting import Splitting
from .legs import Group, Legs
from .plan import piece_of
from .reduce import reduce_region
from .tensors import fuse


class DenseRegion:
    """A region of dense arrays, whose gate has outputs of the sizes ``dims``."""

    def __init__(
        self,
        tn: TensorNetwork,
        region: list[int],
        dims: Dims,
        sectors: Sectors | None,
        environment: Environment,
        max_size: int,
    ) -> None:
        self.tn = tn
        self.region = region
        self.dims = dims
        self.sectors = sectors
        self.environment = environment
        self.max_size = max_size
        self.branches: Branches | None = None  # set it if they are to weigh a split

    def array(self, legs: Legs, keeps_factors: bool = False) -> Array:
        """``A[k, a, b]``, weighted by the environment and without a gradient.

        With ``keeps_factors``, the QR of each of two tensors also serves their split.
        """
        tensors, left, right = self.environment.weighted(self.tn, self.region, legs)
        if keeps_factors and len(tensors) == len(self.region) == 2:
            pairs = zip(self.region, tensors)
            tensors = [self._reduced(tid, t, left, right) for tid, t in pairs]
        found = None if self.branches is None else self.branches.found
        A = reduce_region(tensors, legs.k, left, right, self.max_size, found=found)
        return stop_gradient(A)

    def _reduced(self, tid: int, tensor: Tensor, left: Group, right: Group) -> Tensor:
        """A lattice site's R factor, which the environment keeps for the split.

        A tensor with legs on both sides, or too small to gain, stays as it is.
        """
        shape = piece_of(tensor, left, right)
        check_size(shape.size, self.max_size, "The region")
        if min(shape.left, shape.right) > 1 or not shape.is_worth_reducing:
            return tensor
        outer = [name for name in tensor.inds if name not in shape.legs]
        data = stop_gradient(as_float(tensor.data, "tn"))
        check_finite(data, "The network")
        R = r_factor(fuse(data, tensor.inds, (outer, list(shape.legs))))
        # This leg's name shows the side of the new leg.
        name = max(outer, key=tensor.ind_size)
        factor = Tensor(R.reshape(-1, *shape.legs.values()), (name, *shape.legs))
        self.environment.factors[tid] = factor
        return factor

    def gate(self, U: Array) -> Array:
        """The matrix ``U[(i, j), k]`` as ``[i, j, k]``."""
        return resolved(U.reshape(*self.dims, -1))

    def changes(
        self,
        ends: list[Holders],
        U: Array,
        tags: Group,
        contract: bool | str,
        splitting: Splitting | None,
    ) -> list[Change]:
        """The changes that put ``U[(i, j), k]`` on one end, and U† on any other."""
        gates = gates_for(ends, U)
        if not contract:
            return lazy_gates(ends, gates, tags)
        return absorbed_gates(
            ends, gates, tags, self.environment, splitting, self.branches
        )
