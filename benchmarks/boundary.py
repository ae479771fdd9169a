"""The energy of a PEPS by boundary contraction, which knows nothing of isometries.

quimb's own runs out of memory on the wide bonds of an isoTNS's centre row and column.
"""

import math

import numpy as np
import quimb.tensor as qtn
from cotengra import einsum
from models import X, Z

Row = list[np.ndarray]

# A local term sees few legs of a boundary and traces the others. A truncation that
# gives their traceless parts this weight converges far faster, to the same limit.
DAMPING = 0.1


def ising_energy_by_boundaries(peps: qtn.PEPS, bond: int, field: float = 3.5) -> float:
    """``-ΣZZ - field ΣX`` of a real state, with boundaries of this bond."""
    rows = [[_site(peps, x, y) for y in range(peps.Ly)] for x in range(peps.Lx)]
    columns = [[t.transpose(0, 2, 1, 4, 3) for t in column] for column in zip(*rows)]
    (along_rows, flips), (along_columns, _) = _sums(rows, bond), _sums(columns, bond)
    return -along_rows - along_columns - field * flips


def _site(peps: qtn.PEPS, x: int, y: int) -> np.ndarray:
    """As ``[physical, up, left, down, right]``."""
    groups = [[peps.site_ind(x, y)]]
    for a, b in (x - 1, y), (x, y - 1), (x + 1, y), (x, y + 1):
        inside = 0 <= a < peps.Lx and 0 <= b < peps.Ly
        groups.append(list(peps[x, y].bonds(peps[a, b])) if inside else [])
    tensor = peps[x, y].transpose(*(name for group in groups for name in group))
    return tensor.data.reshape([tensor.inds_size(group) for group in groups])


def _doubled(site: np.ndarray, operator: np.ndarray) -> np.ndarray:
    both = einsum("suldr,st,tULDR->uUlLdDrR", site, operator, site)
    return both.reshape([n * n for n in site.shape[1:]])


def _boundaries(rows: list[Row], bond: int) -> list[Row]:
    """For each row, all rows above it as an MPS ``[left, down, right]``."""
    found = [[np.ones((1, 1, 1))] * len(rows[0])]
    for row in rows[:-1]:
        doubled = [_doubled(site, np.eye(2)) for site in row]
        damped = [_damped(T.swapaxes(1, 2), DAMPING).swapaxes(1, 2) for T in doubled]
        fitted = _fitted(found[-1], damped, bond)
        found.append([_damped(site, 1 / DAMPING) for site in fitted])
    return found


def _damped(T: np.ndarray, factor: float) -> np.ndarray:
    """T, with the traceless part of its second axis scaled."""
    size = math.isqrt(T.shape[1])
    trace = np.eye(size).ravel() / size**0.5
    along = np.multiply.outer(np.tensordot(T, trace, (1, 0)), trace)
    return factor * T + (1 - factor) * np.moveaxis(along, -1, 1)


def _fitted(boundary: Row, row: Row, bond: int) -> Row:
    """The boundary after one more row, by three sweeps from a random start."""
    rng, edge = np.random.default_rng(0), np.ones((1, 1, 1))
    ahead = [edge]
    for above, T in zip(boundary[:0:-1], row[:0:-1]):
        width = min(bond, len(above) * T.shape[1])
        guess = rng.normal(size=(width, T.shape[2], len(ahead[-1])))
        ahead.append(einsum("ebr,aub,uldr,cde->cal", ahead[-1], above, T, guess))
    for _ in range(3):
        behind, sites = [edge], []
        for above, T, rest in zip(boundary, row, ahead[::-1]):
            half = einsum("cal,aub,uldr->cdbr", behind[-1], above, T)
            M = half.reshape(len(half) * T.shape[2], -1)
            U, s, _ = np.linalg.svd(M @ rest.reshape(len(rest), -1).T, False)
            U = U[:, s > 1e-13 * s[0]]
            sites.append(U.reshape(len(half), T.shape[2], -1))
            behind.append((U.T @ M / s[0]).reshape(-1, *half.shape[2:]))
        ahead = behind[:-1]
        boundary = [site.T for site in boundary[::-1]]
        row = [T.swapaxes(1, 3) for T in row[::-1]]
    return sites


def _sums(rows: list[Row], bond: int) -> tuple[float, float]:
    """``ΣZZ`` over the bonds within rows, and ``ΣX`` over the sites."""
    upside_down = [[t.transpose(0, 3, 2, 1, 4) for t in row] for row in rows[::-1]]
    tops, bottoms = _boundaries(rows, bond), _boundaries(upside_down, bond)[::-1]
    aligned = flipped = 0.0
    for top, row, bottom in zip(tops, rows, bottoms):
        # The row so far: bare, with Z on its last site, and with each of the two sums.
        norm = np.ones((1, 1, 1))
        last = pairs = flips = 0 * norm
        for above, site, below in zip(top, row, bottom):
            one, z, x = (_doubled(site, operator) for operator in (np.eye(2), Z, X))

            def step(edge: np.ndarray, T: np.ndarray, a=above, b=below) -> np.ndarray:
                return einsum("alc,aub,uldr,cde->bre", edge, a, T, b)

            pairs = step(pairs, one) + step(last, z)
            flips = step(flips, one) + step(norm, x)
            norm, last = step(norm, one), step(norm, z)
        aligned += pairs.item() / norm.item()
        flipped += flips.item() / norm.item()
    return aligned, flipped
