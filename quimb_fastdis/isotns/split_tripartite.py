"""`split_tripartite`: the tripartite split of a labelled tensor."""

import math

from quimb.tensor import Tensor, TensorNetwork, rand_uuid

from ..arrays.methods import TRUNCATING, MethodLike, as_method
from ..mps.site_tensors import check_dense
from ..network.legs import (
    Group,
    Names,
    as_group,
    check_named,
    check_no_hyper_index,
    listed,
)
from ..numerics.backend import Array, Dims, Info, as_float, resolved
from ..numerics.checks import check_dims, check_size
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, warn
from ..numerics.info import NO_RUN, update_info
from ..numerics.labelled import fuse
from ..numerics.scale import normalized, with_norm
from ..numerics.split import Truncation, check_cutoff
from ..numerics.tracing import check_eager
from .tripartite import tripartite

# The isometry's bonds give a warning if one is more than this many times the other.
_LOPSIDED = 4


@entry_point
def split_tripartite(
    t: Tensor,
    iso_inds: Names,
    left_inds: Names,
    right_inds: Names,
    *,
    dims: Dims | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    iso_cutoff: float | None = None,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    max_size: int = MAX_SIZE,
) -> TensorNetwork:
    r"""Split a tensor into an isometry and two halves with little entanglement.

    ::

                 iso_inds                          iso_inds
                    |                                 |
                    |                                ISO
        left_inds --t-- right_inds   ->     dims[0] /   \ dims[1]
                                              --LEFT-----RIGHT--
                                                   max_bond

    Parameters
    ----------
    t : Tensor
        Of any norm. It stays as it is.
    iso_inds, left_inds, right_inds : str or iterable of str
        All of the tensor's legs, in three groups. Any may be empty.
    dims : (int, int), optional
        The isometry's bond dimensions, whose product is at most the size of
        ``iso_inds``. By default, the most equal sizes that lose nothing. With
        ``iso_cutoff``, they are only upper limits.
    max_bond : int, optional
        The largest bond dimension between the two halves.
    cutoff : float, optional
        The relative weight that may be discarded there (quimb's ``"rsum2"``).
    iso_cutoff : float, optional
        The relative weight that the isometry may discard. Its two bonds then have the
        most equal sizes that lose no more, within the limits ``dims``.
    method : str, method object or callable, optional
        How to disentangle the halves; see `find_disentangler`. The default is
        ``"truncating"``.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vector.
    info : dict, optional
        Receives ``"discarded"``, which is ``|t - result|² / |t|²``, and ``"dims"``,
        and what the method reports.
    max_size : int, optional
        The most elements that the tensor or the unitary may have.

    Returns
    -------
    TensorNetwork
        Three tensors, tagged ``"ISO"``, ``"LEFT"`` and ``"RIGHT"``. Each also has the
        other tags of ``t``. ``"ISO"`` and ``"RIGHT"`` are isometries, and ``"LEFT"``
        holds the norm.

    See Also
    --------
    moses_move : Repeats this split along a column.
    fast_disentangle : Finds the same gate, for a split of your own.

    Examples
    --------
    The discarded weight without a disentangler, and with the best one:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> t = qtn.rand_tensor((4, 4, 4), "nab", seed=0)
    >>> info = {}
    >>> for method in "identity", fd.Converged(rank=4):
    ...     tn = fd.split_tripartite(
    ...         t, "n", "a", "b", max_bond=4, method=method, seed=0, info=info
    ...     )
    ...     print(f"{info['discarded']:.2f}")
    0.09
    0.06
    """
    solver = as_method(method)
    rng = as_rng(seed)
    truncation = Truncation(max_bond, cutoff)
    allowed = 0.0 if iso_cutoff is None else check_cutoff(iso_cutoff, "iso_cutoff")
    if not isinstance(t, Tensor):
        raise TypeError(f"t must be a quimb Tensor, not {type(t).__name__}.")
    iso = as_group(iso_inds, "iso_inds")
    left = as_group(left_inds, "left_inds")
    right = as_group(right_inds, "right_inds")
    check_named(TensorNetwork([t]), iso_inds=iso, left_inds=left, right_inds=right)
    check_no_hyper_index(TensorNetwork([t]), t.inds)
    missing = [name for name in t.inds if name not in iso + left + right]
    if missing:
        raise ValueError(f"Left over: {listed(missing)}. Put each leg in one group.")
    check_dense(t, "t")
    check_size(math.prod(t.shape), max_size, "The tensor")
    T = fuse(as_float(t.data, "t"), t.inds, (iso, left, right))
    check_eager(T, "split_tripartite")
    rows = len(T)
    cols = T.shape[1] * T.shape[2]
    sizes = (rows, rows) if dims is None else check_dims(dims)
    at_most = dims is None or iso_cutoff is not None
    k = min(rows, cols, math.prod(sizes)) if at_most else math.prod(sizes)
    if k > rows:
        raise ValueError(
            f"dims={sizes} do not fit: an isometry needs their product, {k}, to be at "
            f"most the size of iso_inds, {rows}. With iso_cutoff, dims are only limits."
        )
    check_size(k * k, max_size, "The unitary")
    solver.warn_if_unlimited(truncation)
    T, log_norm = normalized(T)
    report = None if info is None else Info(NO_RUN)
    parts = tripartite(
        T, sizes, truncation, solver, rng, report, at_most, iso_cutoff=allowed
    )
    if at_most:
        _warn_if_lopsided(parts.iso.shape, sizes)
    (center,), exponent, _ = with_norm([parts.left], 0, log_norm)

    i, j, m = (rand_uuid() for _ in range(3))
    size = dict(zip(t.inds, t.shape))
    _, size[i], size[j] = parts.iso.shape
    size[m] = center.shape[2]
    # If t came from an earlier split, it has a tag that only one new tensor may get.
    tags = [tag for tag in t.tags if tag not in ("ISO", "LEFT", "RIGHT")]

    def labelled(data: Array, inds: Group, tag: str, inputs: Group | None) -> Tensor:
        data = resolved(data.reshape([size[name] for name in inds]))
        return Tensor(data, inds, (*tags, tag), left_inds=inputs)

    tensors = [
        labelled(parts.iso, (*iso, i, j), "ISO", iso),
        labelled(center, (i, *left, m), "LEFT", None),
        labelled(parts.right, (m, j, *right), "RIGHT", (j, *right)),
    ]
    tn = TensorNetwork(tensors)
    tn.exponent = exponent
    if report is not None:
        report.update(discarded=parts.discarded, dims=(size[i], size[j]))
        update_info(info, report)
    return tn


def _warn_if_lopsided(shape: tuple[int, int, int], limits: Dims) -> None:
    """Warn if the size of ``iso_inds`` forces very unequal bonds on the isometry."""
    rows, i, j = shape
    smaller = min(i, j)
    if max(i, j) <= _LOPSIDED * smaller or min(limits) <= smaller:
        return
    root = math.isqrt(rows)
    warn(
        f"The {rows} states of iso_inds split only as dims={(i, j)} without more loss. "
        "A gate can then remove little or nothing, and later tensors grow. Let the "
        "isometry drop its lightest states, with a large enough iso_cutoff or with "
        f"dims={(rows // root, root)}, or pad iso_inds with zeros."
    )
