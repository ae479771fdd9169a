"""Gates on a chain that carries a gradient, which stays exact at any rank.

If a bond has low rank, a canonical form has no exact gradient unless its bond
dimensions grow exponentially. So the gates are found on a copy without a gradient, and
are applied again here by products alone. The result is then made canonical only where
the gradient stays exact.
"""

from collections.abc import Sequence

from ..numerics.backend import Array
from ..numerics.checks import check_size
from ..numerics.linalg import singular_values
from ..numerics.matrices import with_identity
from ..numerics.scale import normalized, normalized_sites
from ..numerics.split import Truncation, is_nearly_singular, split
from ..numerics.tracing import stop_gradient
from .base_chain import Gate
from .sites import conjugated, gated_matrix, joined, shifted, site_matrix, two_sites

# Bonds of low rank are padded up to this dimension. Larger bonds stay out of canonical
# form, so that a long chain does not grow exponentially.
_WIDENING = Truncation(max_padded_bond=64)


def reapply_gates(
    sites: Sequence[Array],
    gates: Sequence[Gate],
    center: int,
    max_size: int,
    conjugates: bool = False,
) -> tuple[list[Array], float, tuple[int, int]]:
    """Apply gates to the sites ``(l, q, p, r)``, or conjugate an operator by them.

    Returns the new sites, the log of their factor, and the first and the last site of
    the orthogonality centre.
    """
    sites, log_norm = normalized_sites(sites)
    for gate in gates:
        i = gate.site
        a, q1, p1, _ = sites[i].shape
        _, q2, p2, b = sites[i + 1].shape
        matrix, (q1, q2) = gate.as_matrix((q1, q2))
        size = a * q1 * p1 * q2 * p2 * b
        check_size(size, max_size, "A pair of sites with a gradient")
        if conjugates:
            theta = conjugated(matrix, two_sites(sites[i], sites[i + 1]), (q1, q2))
            _, _, p1, _, p2, _ = theta.shape
            M = theta.reshape(a * q1 * p1, -1)
        else:
            M = gated_matrix(matrix, joined(sites[i], sites[i + 1]), (q1, q2), p1)
        M, log = normalized(M)
        left, right = with_identity(M)
        sites[i] = left.reshape(a, q1, p1, -1)
        sites[i + 1] = right.reshape(-1, q2, p2, b)
        log_norm += log

    not_isometric = [center]
    from_both_ends = [*range(center), *range(len(sites) - 1, center, -1)]
    for i in from_both_ends:
        rightward = i < center
        j = i + 1 if rightward else i - 1
        M = site_matrix(sites[i], rightward)
        is_wide = len(M) > _WIDENING.max_padded_bond
        if is_wide and is_nearly_singular(M, singular_values(stop_gradient(M))):
            not_isometric.append(i)
            continue
        Q, R, _ = split(M, _WIDENING)
        sites[i], ahead = shifted(sites[i], sites[j], Q, R, rightward)
        sites[j], log = normalized(ahead)
        log_norm += log
    return sites, log_norm, (min(not_isometric), max(not_isometric))
