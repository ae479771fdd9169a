"""Conversion between a quimb MPS or MPO and the `Chain` that is its working copy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from quimb.tensor import MatrixProductState, TensorNetwork, rand_uuid

from ..network.inplace import write_back
from ..network.legs import Group, check_no_hyper_index, listed, shared_legs
from ..numerics.backend import Array, Info, as_complex, common_floats, is_complex
from ..numerics.labelled import fuse
from ..numerics.split import Truncation
from ..numerics.tracing import requires_grad, stop_gradient
from .autodiff import reapply_gates
from .base_chain import Gate
from .chain import Chain
from .gate_list import Entry, converted_gates, dense_gates
from .site_tensors import check_tensors, overwrite, site_tid
from .window import Window, whole_chain


@dataclass(frozen=True)
class SiteLegs:
    """A site's tensor, and the names of its legs in the order (l, q, p, r)."""

    tid: int
    left: Group
    acted: Group
    other: Group
    right: Group

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.left, self.acted, self.other, self.right


def site_legs(psi: TensorNetwork, i: int) -> SiteLegs:
    tid = site_tid(psi, i)
    tensor = psi.tensor_map[tid]
    check_no_hyper_index(psi, tensor.inds)

    def bonds_to(j: int) -> Group:
        if not 0 <= j < psi.L:
            return ()
        return shared_legs(tensor, psi.tensor_map[site_tid(psi, j)])

    left = bonds_to(i - 1)
    right = bonds_to(i + 1)
    acted = psi.site_ind(i) if isinstance(psi, MatrixProductState) else psi.lower_ind(i)
    if acted not in tensor.inds or len(psi.ind_map[acted]) > 1:
        raise ValueError(f"Site {i} of psi lacks its open physical leg {acted!r}.")
    other = tuple(name for name in tensor.inds if name not in (*left, acted, *right))
    far = [name for name in other if len(psi.ind_map[name]) > 1]
    if far:
        raise ValueError(
            f"psi is cyclic, or not a chain: the bond {listed(far)} of site {i} does "
            "not lead to a neighbouring site. Convert it first: psi = fd.as_mps(psi)"
        )
    return SiteLegs(tid, left, (acted,), other, right)


class MpsSites:
    """The sites ``window`` of an MPS, or of an MPO with its lower legs as q."""

    def __init__(
        self, psi: TensorNetwork, max_size: int, window: Window | None = None
    ) -> None:
        self.window = window or whole_chain(psi)
        self.tids = [site_tid(psi, i) for i in self.window.sites]
        tensors = [psi.tensor_map[tid] for tid in self.tids]
        check_tensors(tensors, max_size, "psi", "A function on a whole MPS")
        self.layout = [site_legs(psi, i) for i in self.window.sites]
        data = common_floats([t.data for t in tensors], "psi")
        self.arrays = [
            fuse(x, t.inds, s.groups) for x, t, s in zip(data, tensors, self.layout)
        ]

    def write(
        self, arrays: Sequence[Array], exponent: float, psi: TensorNetwork
    ) -> None:
        """Store new sites in the network that was read, or in a copy of it."""
        # Each bond gets one name: a missing bond is made, and several become one.
        inner = [site.right[:1] or (rand_uuid(),) for site in self.layout[:-1]]
        bonds = [self.layout[0].left, *inner, self.layout[-1].right]
        new_sizes = {name: x.shape[3] for (name,), x in zip(inner, arrays)}
        for site, x, (left, right) in zip(self.layout, arrays, pairwise(bonds)):
            tensor = psi.tensor_map[site.tid]
            inds = (*left, *site.acted, *site.other, *right)
            # A swap can change the size of an open leg.
            new_sizes[site.acted[0]] = x.shape[1]
            if len(site.other) == 1:
                new_sizes[site.other[0]] = x.shape[2]
            shape = [new_sizes.get(name) or tensor.ind_size(name) for name in inds]
            overwrite(tensor, x.reshape(shape), inds)
        psi.exponent += exponent


class MpsChain(Chain):
    """The `MpsSites` of a network in canonical form.

    ``gates_only`` promises that the caller changes the state by gates alone, which lets
    a run without truncation keep exact gradients. ``no_gradient`` drops all gradients.
    """

    def __init__(
        self,
        psi: TensorNetwork,
        center: int,
        truncation: Truncation,
        max_size: int,
        window: Window | None = None,
        gates_only: bool = False,
        no_gradient: bool = False,
        convert: Callable[[Array], Array] | None = None,
    ) -> None:
        self.source = MpsSites(psi, max_size, window)
        sites = self.source.arrays
        has_gradient = any(map(requires_grad, sites))
        self.reapplies_gates = gates_only and truncation.is_exact and has_gradient
        if self.reapplies_gates or no_gradient:
            sites = [stop_gradient(site) for site in sites]
        self.like = sites[0]  # shows the backend and dtype of psi
        if convert is not None:
            sites = [convert(site) for site in sites]
        first = self.source.window.sites.start
        super().__init__(sites, center - first, truncation, max_size)
        self.gates = [] if gates_only else None

    def read_gates(self, entries: list[Entry], inverse: bool) -> list[Gate]:
        """A user's gates in the chain's dtype, which any complex gate makes complex."""
        gates = dense_gates(
            entries, list(self.sizes().values()), self.sites[0], inverse
        )
        if any(is_complex(G) for G, _ in gates):
            self.convert(as_complex)
            self.source.arrays = [as_complex(site) for site in self.source.arrays]
        return converted_gates(gates, self.any_array())

    def check_plain_state(self) -> None:
        """Refuse a zero state, and sites with more legs than the physical one."""
        extra = [name for site in self.source.layout for name in site.other]
        if extra:
            raise ValueError(f"psi has legs besides its sites': {listed(extra)}.")
        if self.is_zero():
            raise ValueError("psi is zero, so it is not a state.")

    def deliver(
        self, psi: TensorNetwork, inplace: bool, info: Info | None, report: Info
    ) -> TensorNetwork:
        """Write the sites into ``psi`` or its copy, and the report into ``info``."""
        source = self.source
        sites = self.sites
        log_norm = self.log_norm
        first = last = self.center
        if self.reapplies_gates:
            problem = source.arrays, self.gates or [], self.center, self.max_size
            sites, log_norm, (first, last) = reapply_gates(*problem)
        sites, exponent, center = source.window.with_norm(sites, self.center, log_norm)
        # For exact gradients, the centre spans several sites.
        if first < last and center["center"] is None:
            center["cur_orthog"] = source.window.sites[first], source.window.sites[last]
        elif first < last:
            center["center"] = None
        report = Info(report, **center)
        write = partial(source.write, sites, exponent)
        return write_back(psi, source.tids, write, inplace, info, report)
