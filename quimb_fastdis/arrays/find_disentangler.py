"""`find_disentangler`: the disentangler of a plain array."""

import math

from ..numerics.backend import Array, Dims, Info, as_float, resolved
from ..numerics.checks import check_dims, check_size
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point
from ..numerics.info import NO_RUN, update_info
from ..numerics.tracing import stop_gradient
from .charges import ChargesLike, as_symmetry, read_charges, sectors_of
from .methods import MethodLike, as_method
from .problem import Problem


@entry_point
def find_disentangler(
    A: Array,
    dims: Dims,
    *,
    charges: ChargesLike = None,
    symmetry: str = "U1",
    method: MethodLike = "fast",
    seed: Seed = None,
    info: Info | None = None,
    max_size: int = MAX_SIZE,
) -> Array:
    r"""Find a unitary U that leaves ``U·A`` little entanglement across a cut.

    ::

            i   j
             \ /
              U       i, a | j, b  is the cut
              |k
          a --A-- b

    Parameters
    ----------
    A : array, shape (..., chi1 * chi2, chi3, chi4)
        A NumPy, torch, JAX or CuPy array of any norm. Leading axes are a batch.
    dims : (int, int)
        The sizes ``(chi1, chi2)`` of i and j.
    charges : sequence or dict, optional
        Find a U that conserves a charge. Each basis state of i and of j has an integer,
        or a tuple of them. One sequence serves both legs, and a dict has the keys 0 and
        1. The leg k has the charges of (i, j), in row-major order.
    symmetry : str, optional
        How the charges add: ``"U1"``, ``"Z2"``, ``"Z3"``, ... or a product such as
        ``"U1U1"``.
    method : str, method object or callable, optional
        ``"fast"``, which is Slagle's algorithm; ``"auto"``, which is never worse than
        no gate; ``"lowdin"``, ``"polished"``, ``"converged"``, ``"truncating"``,
        ``"clifford"`` or ``"identity"``; an object with that method's options; or a
        function ``(A, dims, rng) -> U``, which is called on one tensor at a time.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vector.
    info : dict, optional
        Receives ``"unitary"`` and, from the iterative methods, ``"cost_history"``,
        ``"iterations"`` and ``"stop_reason"``. ``Converged(cutoff=...)`` adds
        ``"rank"``. For a batch, each of these four is a list with one entry per tensor,
        in row-major order.
    max_size : int, optional
        The most elements that A or U may have.

    Returns
    -------
    U : array, shape (..., chi1, chi2, chi1 * chi2)
        With A's backend, device and dtype; integers become floats. It is a constant
        for automatic differentiation.

    See Also
    --------
    fast_disentangle : The same for a network, by the names of its legs.
    Fast, Polished, Converged, Clifford : The methods and their options.

    References
    ----------
    K. Slagle, *Fast Tensor Disentangling Algorithm*, arXiv:2104.08283.

    Examples
    --------
    A product of a left and a right part, hidden by a random unitary on k, is found
    again. The new tensor has one Schmidt value:

    >>> import numpy as np
    >>> import quimb as qu
    >>> import quimb_fastdis as fd
    >>> left, right = np.random.default_rng(0).normal(size=(2, 2, 3))
    >>> product = np.einsum("ia,jb->ijab", left, right).reshape(4, 3, 3)
    >>> A = np.einsum("kl,lab->kab", qu.rand_uni(4, seed=0), product)
    >>> U = fd.find_disentangler(A, (2, 2), seed=0)
    >>> T = np.einsum("ijk,kab->iajb", U, A).reshape(6, 6)
    >>> int(np.linalg.matrix_rank(T, tol=1e-10))
    1
    """
    solver = as_method(method)
    rng = as_rng(seed)
    if not hasattr(A, "shape"):
        A = as_float(A, "A")
    shape = tuple(A.shape)
    if len(shape) < 3 or 0 in shape:
        raise ValueError(
            "A must have the shape (..., chi1*chi2, chi3, chi4), with no axis of "
            f"size 0; its shape is {shape}."
        )
    batch = shape[:-3]
    k = shape[-3]
    dims = check_dims(dims, k)
    largest = max(math.prod(shape), math.prod(batch) * k * k)
    check_size(largest, max_size, "A or its unitary")
    A = stop_gradient(as_float(A, "A"))
    sectors = None
    if charges is not None or symmetry != "U1":
        group = as_symmetry(symmetry, charges)
        legs = read_charges(charges, group, dict(enumerate(dims)))
        sectors = sectors_of(legs[0], legs[1], group)
    report = None if info is None else Info(NO_RUN)
    U = solver.solve(Problem((A,), dims, sectors), rng, report)
    U = resolved(U.reshape((*batch, *dims, k)))
    if report is not None:
        update_info(info, Info(report, unitary=U))
    return U
