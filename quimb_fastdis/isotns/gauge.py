"""A balanced gauge on one bond of a PEPS, from which a truncation can start.

Sites are ``[up, physical, left, right, down]``, and the bond is vertical. Both
functions leave the product of the two sites as it is. They also return a measure of how
unbalanced the bond was.
"""

from autoray import get_namespace

from ..numerics.backend import Array
from ..numerics.linalg import svd
from ..numerics.scale import squared_norms
from ..numerics.split import NO_PADDING, leading_factors, split_exactly
from ..numerics.tracing import requires_grad, stop_gradient

# Each step overshoots the balance of its bond by this factor (successive
# over-relaxation). A lattice of length L is then balanced in about L rounds, and not
# L².
_OVER_RELAXATION = 1.6


def scale_bond(upper: Array, lower: Array) -> tuple[Array, Array, Array]:
    """Rescale each state of the bond, towards equal shares of the two sites' entries.

    This adds no large number to a small one, so it loses nothing in any diagonal gauge.
    Also returns the largest logarithm of a factor.
    """
    xp = get_namespace(upper)
    above = xp.sum(abs(stop_gradient(upper)).reshape(-1, len(lower)), axis=0)
    below = xp.sum(abs(stop_gradient(lower)).reshape(len(lower), -1), axis=1)
    is_used = (above > 0) & (below > 0)

    def log_shares(sizes: Array) -> Array:
        sizes = sizes * is_used
        total = xp.sum(sizes)
        return xp.log(xp.where(is_used, sizes, 1) / xp.where(total > 0, total, 1))

    logs = (log_shares(below) - log_shares(above)) * is_used * (_OVER_RELAXATION / 2)
    up_factors = xp.exp(logs)
    down_factors = xp.exp(-logs)
    if not (requires_grad(upper) or requires_grad(lower)):
        # If a state of the bond is zero on one site, it is set to zero on the other
        # site too. There it could be far larger than the states that matter.
        up_factors = up_factors * is_used
        down_factors = down_factors * is_used
    lower = lower * down_factors.reshape(-1, 1, 1, 1, 1)
    return upper * up_factors, lower, abs(logs).max()


def balance_bond(upper: Array, lower: Array) -> tuple[Array, Array, Array]:
    """Share the singular values of the bond equally between the two sites.

    Also returns the factor by which the product of the sites' norms falls. Their
    relative rounding errors grow by the same factor.
    """
    xp = get_namespace(upper)
    P, X = split_exactly(upper.reshape(-1, len(lower)), NO_PADDING)
    Q, Y = split_exactly(lower.reshape(len(lower), -1).T, NO_PADDING)
    M = X @ Y.T
    # No singular value is dropped, since the other bonds may yet magnify it.
    U, s, Vh = svd(stop_gradient(M))
    left, right = leading_factors(M, (U, s, Vh), len(s))
    root = xp.where(s > 0, s, 1) ** 0.5
    left = left * root * (s > 0)
    right = right / root[:, None]
    upper = (P @ left).reshape(*upper.shape[:4], -1)
    lower = (right @ Q.T).reshape(-1, *lower.shape[1:])
    before = (squared_norms(stop_gradient(X)) * squared_norms(stop_gradient(Y))) ** 0.5
    return upper, lower, before / xp.where(s[0] > 0, xp.sum(s), 1)
