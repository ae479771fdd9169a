"""Conversion between a quimb PEPS and the `Grid` that is its working copy."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from quimb.tensor import PEPS, rand_uuid

from ..mps.site_tensors import check_tensors, overwrite, site_tid
from ..network.inplace import write_back
from ..network.legs import Group, check_no_hyper_index, listed, shared_legs
from ..numerics.backend import Info, common_floats, eps
from ..numerics.derivative_order import right_to_order
from ..numerics.labelled import fuse
from ..numerics.linalg import is_isometry
from ..numerics.scale import normalized, with_norm
from ..numerics.split import SPLIT_NOISE
from ..numerics.tracing import stop_gradient
from .grid import Grid, Site
from .options import MoveOptions

# A site's legs in the order of `Grid`, as steps to the neighbour that each leads to.
_STEPS = (-1, 0), (0, 0), (0, -1), (0, 1), (1, 0)
_UP, _PHYSICAL, _LEFT, _RIGHT, _DOWN = range(5)


def _site_legs(peps: PEPS) -> dict[Site, list[Group]]:
    sites = [(x, y) for y in range(peps.Ly) for x in range(peps.Lx)]
    tensors = {site: peps.tensor_map[site_tid(peps, site)] for site in sites}
    check_no_hyper_index(peps, peps.ind_map)
    legs = {}
    for (x, y), tensor in tensors.items():
        neighbours = [tensors.get((x + dx, y + dy)) for dx, dy in _STEPS]
        groups = [() if t is None else shared_legs(tensor, t) for t in neighbours]
        groups[_PHYSICAL] = (peps.site_ind(x, y),)
        odd = set(tensor.inds).symmetric_difference(n for g in groups for n in g)
        # Along a side of length 2, a periodic bond lies beside the open bond.
        odd.update(name for group in groups for name in group[1:])
        if odd:
            raise ValueError(
                f"peps is periodic (cyclic), or not a square lattice: site {(x, y)} "
                "must have its physical leg and at most one bond to each neighbour, "
                f"which fails at {listed(sorted(odd))}. Use an open PEPS."
            )
        legs[x, y] = groups
    return legs


class PepsGrid(Grid):
    """The sites of an open PEPS. Rows are x, and columns y."""

    def __init__(self, peps: PEPS, moves: MoveOptions) -> None:
        check_tensors(peps, moves.max_size, "peps", "A function on a whole PEPS")
        self.legs = _site_legs(peps)
        tensors = [peps[site] for site in self.legs]
        data = common_floats([t.data for t in tensors], "peps")
        groups = self.legs.values()
        sites = [fuse(x, t.inds, g) for x, t, g in zip(data, tensors, groups)]
        starts = range(0, len(sites), peps.Lx)
        super().__init__([sites[n : n + peps.Lx] for n in starts], moves)
        self.exponent = peps.exponent
        for site in sites:
            if not normalized(stop_gradient(site), "peps")[0].any():
                raise ValueError("peps is zero, so it is not a state.")

    def dims_of(self, sites: Iterable[Site]) -> list[int]:
        """The physical dimensions of some sites, before any mirror or transpose."""
        return [self.columns[y][x].shape[1] for x, y in sites]

    def non_isometric_site(self, column: int, row: int | None = None) -> Site | None:
        """A site that is not an isometry towards the centre, or None if all are.

        Without ``row``, the centre column is not checked, and each other column may
        point to any one of its rows.
        """
        for y, sites in enumerate(self.columns):
            if y == column and row is None:
                continue
            across: tuple[int, ...] = ()
            if y != column:
                across = (_RIGHT,) if y < column else (_LEFT,)
            # Sites above the column's own centre point down, and sites below it point
            # up.
            x = 0
            last = len(sites) - 1
            lowest = last if row is None else row
            while x < lowest and _is_isometry_onto(sites[x], (*across, _DOWN)):
                x += 1
            while last > x and _is_isometry_onto(sites[last], (*across, _UP)):
                last -= 1
            if last > x or (across and not _is_isometry_onto(sites[x], across)):
                return self.places[y][last]
        return None

    def deliver(
        self, peps: PEPS, center: Site, inplace: bool, info: Info | None, **report: Any
    ) -> PEPS:
        """Write the sites into their PEPS or its copy, and the report into ``info``.

        The grid must be neither mirrored nor transposed.
        """
        report.update(discarded=self.discarded, center=center)
        write = partial(self._write, center)
        return write_back(peps, peps.tensor_map, write, inplace, info, report)

    def _write(self, center: Site, peps: PEPS) -> None:
        sites = [site for column in self.columns for site in column]
        if self.discarded > (SPLIT_NOISE * eps(sites[0])) ** 2 * len(sites):
            reason = "a Moses move truncates. Leave out the limits, or detach the PEPS."
            sites = [right_to_order(site, 0, reason) for site in sites]
        position = list(self.legs).index(center)
        sites, exponent, _ = with_norm(sites, position, self.log_norm)
        arrays = dict(zip(self.legs, sites))
        for (x, y), groups in self.legs.items():
            for axis, facing in ((_RIGHT, _LEFT), (_DOWN, _UP)):
                # A product state may lack bonds.
                neighbour = x + _STEPS[axis][0], y + _STEPS[axis][1]
                if neighbour in self.legs and not groups[axis]:
                    groups[axis] = self.legs[neighbour][facing] = (rand_uuid(),)
            sizes = [n for n, group in zip(arrays[x, y].shape, groups) if group]
            inds = [name for group in groups for name in group]
            overwrite(peps[x, y], arrays[x, y].reshape(sizes), inds)
        peps.exponent = self.exponent + exponent


def _is_isometry_onto(site: Any, outputs: tuple[int, ...]) -> bool:
    """Whether a site is, up to a factor, an isometry onto these legs."""
    names = "uslrd"
    columns = [names[n] for n in outputs]
    rows = [name for name in names if name not in columns]
    M, _ = normalized(fuse(stop_gradient(site), names, (rows, columns)))
    return is_isometry(M * M.shape[1] ** 0.5)
