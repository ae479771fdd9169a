"""The passage between a quimb MPS or MPO and its working copy."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from quimb.tensor import MatrixProductState, TensorNetwork, rand_uuid

from ..network.legs import Group, fuse, listed, overwrite, shared_legs, site_tid
from ..network.region import check_no_hyper_index
from ..numerics.backend import Array, as_float, common_floats
from ..numerics.linalg import is_isometry
from ..numerics.scale import with_norm
from ..numerics.split import Truncation
from ..numerics.tracing import check_eager, requires_grad, stop_gradient
from .autodiff import reapply_gates
from .chain import Chain


@dataclass(frozen=True)
class _Site:
    tid: int
    left: Group
    acted: Group
    other: Group
    right: Group

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.left, self.acted, self.other, self.right


def _site(psi: TensorNetwork, i: int) -> _Site:
    tid = site_tid(psi, i)
    tensor = psi.tensor_map[tid]
    check_eager(as_float(tensor.data, "psi"), "A function on a whole MPS")
    check_no_hyper_index(psi, tensor.inds)
    left, right = (
        shared_legs(tensor, psi.tensor_map[site_tid(psi, j)]) if 0 <= j < psi.L else ()
        for j in (i - 1, i + 1)
    )
    acted = psi.site_ind(i) if isinstance(psi, MatrixProductState) else psi.lower_ind(i)
    if acted not in tensor.inds or len(psi.ind_map[acted]) > 1:
        raise ValueError(f"Site {i} of psi lacks its open physical leg {acted!r}.")
    other = tuple(name for name in tensor.inds if name not in (*left, acted, *right))
    if far := [name for name in other if len(psi.ind_map[name]) > 1]:
        raise ValueError(
            f"psi is cyclic, or not a chain: the bond {listed(far)} of site {i} does "
            "not lead to a neighbouring site. Convert it first: psi = fd.as_mps(psi)"
        )
    return _Site(tid, left, (acted,), other, right)


class MpsChain(Chain):
    """The sites ``window`` of an MPS, or of an MPO with its lower legs as q.

    With ``gates_only``, the caller changes the state by nothing but gates, which lets
    an exact run keep exact derivatives. With ``no_gradient``, none are kept.
    """

    def __init__(
        self,
        psi: TensorNetwork,
        center: int,
        truncation: Truncation,
        max_size: int,
        window: range | None = None,
        gates_only: bool = False,
        no_gradient: bool = False,
    ) -> None:
        self.window = window or range(psi.L)
        self.layout = [_site(psi, i) for i in self.window]
        tensors = [psi.tensor_map[site.tid] for site in self.layout]
        data = common_floats([t.data for t in tensors], "psi")
        sites = [
            fuse(x, t.inds, s.groups) for x, t, s in zip(data, tensors, self.layout)
        ]
        self.differentiable = None
        if gates_only and truncation.is_exact and any(map(requires_grad, sites)):
            self.differentiable = sites
        if self.differentiable or no_gradient:
            sites = [stop_gradient(site) for site in sites]
        super().__init__(sites, center - self.window.start, truncation, max_size)
        self.gates = [] if gates_only else None
        self.exponent = psi.exponent
        # One name for each bond: a missing one is made, and several become one.
        inner = [site.right[:1] or (rand_uuid(),) for site in self.layout[:-1]]
        self.bonds = [self.layout[0].left, *inner, self.layout[-1].right]

    def rearrange(self, function: Callable[[Array], Array]) -> None:
        """Reshape or cast every site."""
        self.sites = [function(site) for site in self.sites]
        if self.differentiable:
            self.differentiable = [function(site) for site in self.differentiable]

    def check_plain_state(self) -> None:
        """Refuse a zero state, and sites with more legs than the physical one."""
        if extra := [name for site in self.layout for name in site.other]:
            raise ValueError(f"psi has legs besides its sites': {listed(extra)}.")
        if self.is_zero():
            raise ValueError("psi is zero, so it is not a state.")

    def write(self, psi: TensorNetwork) -> tuple[int, int]:
        """Store the sites in the network that they came from, or in a copy of it.

        Returns the first and last site of the centre, as quimb's ``cur_orthog``.
        """
        arrays, log_norm, span = list(self.sites), self.log_norm, (self.center,) * 2
        if self.differentiable:
            gates = self.gates or []
            arrays, log_norm, span = reapply_gates(
                self.differentiable, gates, self.center, self.max_size
            )
        arrays[self.center], exponent = with_norm(arrays[self.center], log_norm)
        last = len(self) - 1
        for n, (left, right) in enumerate(pairwise(self.bonds)):
            site, x = self.layout[n], arrays[n]
            tensor = psi.tensor_map[site.tid]
            inds = (*left, *site.acted, *site.other, *right)
            resized = dict(zip(left, x.shape[:1] if n else ()))
            resized |= zip(right, x.shape[3:] if n < last else ())
            shape = [resized.get(name) or tensor.ind_size(name) for name in inds]
            overwrite(tensor, x.reshape(shape), inds, None)
        psi.exponent = self.exponent + exponent
        return self.window[span[0]], self.window[span[1]]


def canonical_window(psi: TensorNetwork, i: int, cur_orthog: Any) -> range | None:
    """The sites from bond i to a claimed centre, if the next ones bear it out."""
    claim = cur_orthog if isinstance(cur_orthog, tuple | list) else [cur_orthog]
    if not all(hasattr(n, "__index__") and 0 <= n < psi.L for n in claim):
        return None
    window = range(min(i, *claim), max(i + 1, *claim) + 1)
    for n, step in ((window.start - 1, 1), (window.stop, -1)):
        if 0 <= n < psi.L:
            site = _site(psi, n)
            tensor = psi.tensor_map[site.tid]
            *rest, inward = site.groups[::step]
            groups = [name for group in rest for name in group], inward
            if not is_isometry(fuse(as_float(tensor.data, "psi"), tensor.inds, groups)):
                return None
    return window
