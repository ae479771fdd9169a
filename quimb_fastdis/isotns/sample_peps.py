"""`sample_peps`: independent samples from an isoTNS, column by column.

The method is that of Dektor, Dumitrescu and Yang, arXiv:2602.02245. The centre column
is an MPS whose legs to the right are orthonormal, so its sites are sampled from the
top, as in an MPS. What is left is multiplied into the next column, which becomes the
centre::

     |     |/
    (c)----T----      c[shot, up, right, down] is carried from the last column.
     |     |/
    (c)----T----      The bonds of the next c are truncated while T is sampled.
     |     |
"""

from functools import partial

import numpy as np
from autoray import get_namespace
from quimb.tensor import PEPS
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike
from ..numerics.backend import Array, Info, convert, eps
from ..numerics.checks import check_int, check_size
from ..numerics.entry import MAX_SIZE, Seed, entry_point
from ..numerics.info import update_info
from ..numerics.linalg import eigh, qr
from ..numerics.matrices import dagger, identity
from .as_peps import plain_peps
from .forecast import missing_limits
from .grid import Grid
from .options import as_move_options, warn_if_lossy
from .peps_to_isotns import reading_grid

# Shots run together while their arrays have about this many elements in all.
_CHUNK = 2**21

# One truncation of a shot may lose this many times the weight that the conversion lost
# for each site. Most truncations lose less, so a whole shot loses about the same weight
# as the conversion.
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
        The bond dimensions of the conversion, as in `moses_move`. ``max_center_bond``
        also limits the column that is carried along. Without both limits the samples
        are exact, which only a small lattice allows.
    method, max_size
        As in `moses_move`.
    seed : None, int or numpy.random.Generator, optional
        The source of the samples, and of the conversion's random vectors.
    info : dict, optional
        Receives ``"discarded"``: the weight that the conversion lost, plus the mean of
        what the truncations of a shot lost. Above 1% there is a warning.
    progbar : bool, optional
        Show a progress bar.

    Returns
    -------
    configs : integer array of shape (shots, Lx, Ly)
        The state of each site ``(x, y)`` in each shot.
    log_probs : array of shape (shots,)
        The logarithm of the probability with which each configuration was drawn. This
        probability differs from ``|amplitude|²`` by the truncations, so use it to
        reweight. Reweighting cannot restore a configuration that a truncation removed.
        A shot can also have the amplitude zero, and so the weight zero.

    See Also
    --------
    measure_peps : Expectation values, without sampling.
    peps_to_isotns : Converts once, for many calls.

    Examples
    --------
    Nine independent spins give each configuration the probability 1/512:

    >>> import numpy as np
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> peps = qtn.PEPS.product_state([[np.ones(2)] * 3] * 3)
    >>> configs, log_probs = fd.sample_peps(peps, 100, seed=0)
    >>> configs.shape
    (100, 3, 3)
    >>> print(f"{np.exp(-log_probs[0]):.1f}")
    512.0
    """
    moves = as_move_options(max_bond, max_center_bond, method, seed, max_size)
    check_int(shots, "shots", 0)
    peps = plain_peps(peps, max_size)
    sites = peps.Lx * peps.Ly
    check_size(shots * sites, max_size, "The configurations", "Draw fewer shots a call")
    grid, is_dense = reading_grid(peps, moves, progbar)
    like = grid.columns[0][0].real
    if is_dense:
        draw = partial(_draw_dense, _marginals(grid.to_dense()))
        shot_size = sites
    else:
        cutoff = _LOSS_SHARE * min(grid.discarded, 1) / sites
        draw = partial(_draw, grid.columns, max_center_bond, cutoff)
        shot_size = _elements_of_a_shot(grid)

    step = max(1, min(_CHUNK, max_size) // shot_size)
    parts = []
    lost = 0.0
    with tqdm(total=shots, unit="shot", disable=not progbar) as bar:
        for start in range(0, max(shots, 1), step):
            count = min(step, shots - start)
            uniform = moves.rng.random((max(count, 1), peps.Lx, peps.Ly))
            # The random numbers stay below 1 in any precision, so that no state of
            # probability 0 is drawn.
            uniform *= 1 - eps(like)
            configs, log_probs, its_loss = draw(convert(uniform, like))
            parts.append((configs[:count], log_probs[:count]))
            lost += its_loss
            bar.update(count)
    discarded = grid.discarded + lost / max(shots, 1)
    warn_if_lossy(discarded, moves)
    update_info(info, Info(discarded=discarded))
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
    xp = get_namespace(uniform)
    shots = len(uniform)
    edge = identity(1, columns[0][0], (1,))
    carried = [edge[None]] * len(columns[0])
    drawn = []
    log_probs = 0
    lost = 0.0
    for y, column in enumerate(columns):
        products = _weighted_products(carried, column)
        above = edge  # [shot, the new carried bond, up]
        for x, (T, weighted_T) in enumerate(products):
            _, physical, _, right, _ = column[x].shape
            bond = above.shape[1]
            shape = -1, bond, physical, T.shape[2] // physical
            plain = (above @ T).reshape(shape)  # [shot, bond, physical, (right, down)]
            weighted = (above @ weighted_T).reshape(shape)

            # Draw the site's state, and project on it.
            weights = abs(xp.sum(weighted * plain.conj(), axis=(1, 3)))
            index, mask, probability = _choose(weights, uniform[:, x, y])
            norm = xp.sum(weights * mask, axis=-1) ** 0.5
            projector = (mask / norm[:, None])[:, None, :, None]
            shape_after = shots, bond * right, -1  # [shot, (bond, right), down]
            plain = xp.sum(plain * projector, axis=2).reshape(shape_after)
            weighted = xp.sum(weighted * projector, axis=2).reshape(shape_after)

            # Split off this row's part of the next carried column.
            Q, its_loss = _leading_states(plain, weighted, max_bond, cutoff)
            above = dagger(Q) @ plain
            carried[x] = Q.reshape(shots, bond, right, -1)
            drawn.append(index)
            log_probs = log_probs + xp.log(probability)
            lost = lost + its_loss
    configs = xp.stack(drawn, 1).reshape(shots, len(columns), -1)  # [shot, y, x]
    return configs.swapaxes(1, 2), log_probs, float(lost)


def _weighted_products(
    carried: list[Array], column: list[Array]
) -> list[tuple[Array, Array]]:
    """Each site times its carried tensor, plain and weighted by the sites below.

    The weight is the overlap of all rows below the site with themselves. Both results
    are ``[shot, up, (physical, right, down)]``.
    """
    products = []
    below = identity(1, column[0], (1,))
    for c, site in zip(carried[::-1], column[::-1]):
        T = _product(c, site)
        shots, up, _, down = T.shape
        weighted = (T.reshape(shots, -1, down) @ below).reshape(shots, up, -1)
        T = T.reshape(shots, up, -1)
        products.append((T, weighted))
        below = weighted @ dagger(T)
    return products[::-1]


def _product(c: Array, site: Array) -> Array:
    """The carried tensor times the site on its right."""
    xp = get_namespace(site)
    shots, u, left, d = c.shape
    up, physical, _, right, down = site.shape
    c = c.swapaxes(2, 3).reshape(-1, left)  # [(shot, u, d), left]
    site = xp.moveaxis(site, 2, 0).reshape(left, -1)
    T = (c @ site).reshape(shots, u, d, up, physical * right, down)
    T = xp.transpose(T, (0, 1, 3, 4, 2, 5))
    return T.reshape(shots, u * up, physical * right, d * down)


def _leading_states(
    M: Array, weighted: Array, max_bond: int | None, cutoff: float
) -> tuple[Array, Array]:
    """For each shot, an isometry on the rows of ``M[shot, row, column]``.

    Also returns the total weight lost. A shot's isometry depends on that shot alone. If
    other shots keep more states, it is padded with zeros.
    """
    xp = get_namespace(M)
    rank = min(M.shape[1:])
    if rank == 1 or (not cutoff and rank <= (max_bond or rank)):
        return qr(M)[0], 0.0
    weights, V = eigh(weighted @ dagger(M))
    weights = abs(weights)
    count = min(rank, max_bond or rank)
    # The weight of each state together with all lighter ones.
    tails = xp.sum(weights, axis=1)[:, None] - xp.cumsum(weights, 1) + weights
    kept = tails[:, :count] > cutoff
    count = int(xp.sum(kept, axis=1).max())
    lost = weights.sum() - (weights[:, :count] * kept[:, :count]).sum()
    return V[..., :count] * kept[:, None, :count], abs(lost)


def _elements_of_a_shot(grid: Grid) -> int:
    """A bound on the elements of a column's arrays, checked against ``max_size``."""
    moves = grid.moves
    cure = missing_limits(moves.max_bond, moves.center)
    most = 1
    bonds = [1] * (len(grid.columns[0]) + 1)  # of the carried column
    for column in grid.columns:
        old = list(bonds)
        total = 0
        for x, site in enumerate(column):
            up, physical, _, right, down = site.shape
            size = old[x] * up * physical * right * old[x + 1] * down
            size = max(size, (old[x] * up) ** 2, (bonds[x] * right) ** 2)
            check_size(size, moves.max_size, "A site of the sampled column", cure)
            total += size
            rank = min(bonds[x] * right, old[x + 1] * down)
            bonds[x + 1] = min(rank, moves.center.max_bond or rank)
        most = max(most, total)
    return most


def _marginals(psi: Array) -> list[Array]:
    """For each site, the weights ``[states of the earlier sites, its state]``."""
    weights = abs(psi) ** 2
    found = []
    for size in reversed(psi.shape):
        found.append(weights.reshape(-1, size))
        weights = found[-1].sum(-1)
    return found[::-1]


def _draw_dense(marginals: list[Array], uniform: Array) -> tuple[Array, Array, float]:
    """The results of `_draw`, but exact, from the `_marginals` of the dense state."""
    xp = get_namespace(uniform)
    numbers = uniform.reshape(len(uniform), -1)  # [shot, site]
    earlier: Array = slice(None)  # the first site has one row, for all shots
    drawn = []
    log_probs = 0
    for n, weights in enumerate(marginals):
        index, _, probability = _choose(weights[earlier], numbers[:, n])
        earlier = index + (earlier * weights.shape[1] if n else 0)
        drawn.append(index)
        log_probs = log_probs + xp.log(probability)
    return xp.stack(drawn, 1).reshape(uniform.shape), log_probs, 0.0
