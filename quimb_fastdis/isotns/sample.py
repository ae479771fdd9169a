r"""`sample_peps`: independent samples from an isoTNS, column by column.

The method is that of Dektor, Dumitrescu and Yang, arXiv:2602.02245. The centre column
is an MPS whose legs to the right are orthonormal, so its sites are sampled from the
top, as in an MPS. What is left is multiplied into the next column, which becomes the
centre::

     |     |
    (c)--- T ---      c[shot, up, right, down] is carried from the last column.
     |     | \
    (c)--- T ---      The bonds of the next c are truncated while T is sampled.
     |     | \
"""

from functools import partial

import numpy as np
from autoray import get_namespace
from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..numerics.backend import Array, Info, convert, eps
from ..numerics.checks import (
    MAX_SIZE,
    Seed,
    check_flag,
    check_info,
    check_int,
    check_size,
)
from ..numerics.entry import entry_point
from ..numerics.linalg import eigh, qr
from ..numerics.matrices import dagger, identity
from .as_peps import plain_peps
from .forecast import SET_LIMITS
from .grid import Grid
from .moses import as_move_options, reading_grid

# Shots run together while their arrays have about this many elements in all.
_CHUNK = 2**21
# Each truncation of a shot may lose this many times the conversion's loss for each
# site. Most lose less, so that a shot loses about as much as the conversion.
_LOSS_SHARE = 3


@entry_point
def sample_peps(
    peps: PEPS,
    shots: int,
    *,
    max_bond: int | None = None,
    max_center_bond: int | None = None,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[Array, Array]:
    """Draw independent configurations of a PEPS, with the probability of each.

    Parameters
    ----------
    peps : PEPS
        Open, in any gauge and of any norm. It stays as it is. It is converted as by
        `peps_to_isotns`, unless it is an isoTNS with its centre at ``(0, 0)``.
    shots : int
        The number of configurations.
    max_bond, max_center_bond : int, optional
        The bond dimensions of the conversion, as in `moses_move`. The second also
        limits the column that is carried along. Without both the samples are exact,
        which only a small lattice allows.
    method, max_size
        As in `moses_move`.
    seed : None, int or numpy.random.Generator, optional
        The source of the samples, and of the conversion's random vectors.
    info : dict, optional
        Receives ``"discarded"``: the weight that the conversion lost, plus the mean of
        what the truncations of a shot lost.
    progbar : bool, optional
        Show a progress bar.

    Returns
    -------
    configs : integer array of shape (shots, Lx, Ly)
        The state of each site ``(x, y)`` in each shot.
    log_probs : array of shape (shots,)
        The logarithm of the probability with which each configuration was drawn. It
        differs from that of ``|amplitude|²`` by the truncations, so use it to reweight.
    """
    moves = as_move_options(max_bond, max_center_bond, 0.0, 0, method, seed, max_size)
    check_int(shots, "shots", 0)
    check_info(info)
    check_flag(progbar, "progbar")
    peps = plain_peps(peps, max_size)
    sites = peps.Lx * peps.Ly
    check_size(shots * sites, max_size, "The configurations", "Draw fewer shots a call")
    grid, is_dense = reading_grid(peps, moves, progbar)
    like = grid.columns[0][0].real
    if is_dense:
        draw, size = partial(_draw_dense, _marginals(grid.to_dense())), sites
    else:
        cutoff = _LOSS_SHARE * min(grid.discarded, 1) / sites
        draw = partial(_draw, grid.columns, max_center_bond, cutoff)
        size = _elements_of_a_shot(grid)
    step, parts, lost = max(1, min(_CHUNK, max_size) // size), [], 0.0
    with tqdm(total=shots, unit="shot", disable=not progbar) as bar:
        for start in range(0, max(shots, 1), step):
            count = min(step, shots - start)
            # Below 1 in any precision, so that no state of probability 0 is drawn.
            uniform = moves.rng.random((max(count, 1), peps.Lx, peps.Ly)) * (
                1 - eps(like)
            )
            configs, log_probs, its_loss = draw(convert(uniform, like))
            parts.append((configs[:count], log_probs[:count]))
            lost += its_loss
            bar.update(count)
    if info is not None:
        info["discarded"] = grid.discarded + lost / max(shots, 1)
    configs, log_probs = map(get_namespace(like).concatenate, zip(*parts))
    return configs, log_probs


def _choose(weights: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """For each row of weights: a drawn index, its one-hot mask and its probability."""
    xp = get_namespace(weights)
    sums = xp.cumsum(weights, -1)
    index = xp.sum(sums[:, :-1] <= uniform[:, None] * sums[:, -1:], axis=-1)
    mask = convert(np.arange(weights.shape[1]), weights) == index[:, None]
    return index, mask, xp.sum(weights * mask, axis=-1) / sums[:, -1]


def _draw(
    columns: list[list[Array]], max_bond: int | None, cutoff: float, uniform: Array
) -> tuple[Array, Array, float]:
    """Configurations, their log probabilities, and the sum of the weights discarded."""
    xp, edge = get_namespace(uniform), identity(1, columns[0][0], (1,))
    carried, drawn, log_probs, lost = [edge[None]] * len(columns[0]), [], 0, 0.0
    for y, column in enumerate(columns):
        # From the bottom: each site T[shot, up, (physical, right), down], and T times
        # the overlap of all that is below it.
        products, below = [], edge
        for c, site in zip(carried[::-1], column[::-1]):
            T = _product(c, site)
            weighted = T.reshape(len(T), -1, T.shape[3]) @ below
            products.append(
                (T.reshape(*T.shape[:2], -1), weighted.reshape(*T.shape[:2], -1))
            )
            below = products[-1][1] @ dagger(products[-1][0])
        above = edge
        for x, (site, pair) in enumerate(zip(column, products[::-1])):
            _, physical, _, right, _ = site.shape
            plain, weighted = (
                (above @ T).reshape(
                    -1, above.shape[1], physical, T.shape[2] // physical
                )
                for T in pair
            )
            weights = abs(xp.sum(weighted * plain.conj(), axis=(1, 3)))
            index, mask, probability = _choose(weights, uniform[:, x, y])
            scale = (mask / xp.sum(weights * mask, axis=-1)[:, None] ** 0.5)[
                :, None, :, None
            ]
            plain, weighted = (
                xp.sum(T * scale, axis=2).reshape(
                    len(uniform), above.shape[1] * right, -1
                )
                for T in (plain, weighted)
            )
            Q, its_loss = _leading_states(plain, weighted, max_bond, cutoff)
            above = dagger(Q) @ plain
            carried[x] = Q.reshape(len(Q), -1, right, Q.shape[2])
            drawn.append(index)
            log_probs, lost = log_probs + xp.log(probability), lost + its_loss
    configs = xp.stack(drawn, 1).reshape(len(uniform), len(columns), -1)
    return configs.swapaxes(1, 2), log_probs, float(lost)


def _product(c: Array, site: Array) -> Array:
    """The carried tensor times the site on its right."""
    (shots, u, left, d), (up, physical, _, right, down) = c.shape, site.shape
    xp = get_namespace(site)
    T = c.swapaxes(2, 3).reshape(-1, left) @ xp.moveaxis(site, 2, 0).reshape(left, -1)
    T = xp.transpose(
        T.reshape(shots, u, d, up, physical * right, down), (0, 1, 3, 4, 2, 5)
    )
    return T.reshape(shots, u * up, physical * right, d * down)


def _leading_states(
    M: Array, weighted: Array, max_bond: int | None, cutoff: float
) -> tuple[Array, Array]:
    """For each shot, an isometry on the rows of M; and the total weight lost.

    A shot's isometry depends on that shot alone: states that only others keep are zero.
    """
    xp, rank = get_namespace(M), min(M.shape[1:])
    if rank == 1 or (not cutoff and rank <= (max_bond or rank)):
        return qr(M)[0], 0.0
    weights, V = eigh(weighted @ dagger(M))
    weights, count = abs(weights), min(rank, max_bond or rank)
    tails = xp.sum(weights, axis=1)[:, None] - xp.cumsum(weights, 1) + weights
    kept = tails[:, :count] > cutoff
    count = int(xp.sum(kept, axis=1).max())
    lost = weights.sum() - (weights[:, :count] * kept[:, :count]).sum()
    return V[..., :count] * kept[:, None, :count], abs(lost)


def _elements_of_a_shot(grid: Grid) -> int:
    """A bound on the elements of a column's arrays, checked against ``max_size``."""
    limit, most = grid.moves.center.max_bond, 1
    bonds = [1] * (len(grid.columns[0]) + 1)
    for column in grid.columns:
        old, total = list(bonds), 0
        for x, site in enumerate(column):
            up, physical, _, right, down = site.shape
            size = old[x] * up * physical * right * old[x + 1] * down
            size = max(size, (old[x] * up) ** 2, (bonds[x] * right) ** 2)
            check_size(
                size, grid.moves.max_size, "A site of the sampled column", SET_LIMITS
            )
            rank, total = min(bonds[x] * right, old[x + 1] * down), total + size
            bonds[x + 1] = min(rank, limit or rank)
        most = max(most, total)
    return most


def _marginals(psi: Array) -> list[Array]:
    """For each site, the weights ``[states of the earlier sites, its state]``."""
    weights, found = abs(psi) ** 2, []
    for size in reversed(psi.shape):
        found.append(weights.reshape(-1, size))
        weights = found[-1].sum(-1)
    return found[::-1]


def _draw_dense(marginals: list[Array], uniform: Array) -> tuple[Array, Array, float]:
    """As `_draw`, exactly, from the weights of the dense state."""
    xp, numbers = get_namespace(uniform), uniform.reshape(len(uniform), -1)
    earlier: Array = slice(None)  # the first site has one row, for all shots
    drawn, log_probs = [], 0
    for n, weights in enumerate(marginals):
        index, _, probability = _choose(weights[earlier], numbers[:, n])
        earlier = index + (earlier * weights.shape[1] if n else 0)
        drawn.append(index)
        log_probs = log_probs + xp.log(probability)
    return xp.stack(drawn, 1).reshape(uniform.shape), log_probs, 0.0
