"""The paper in plain NumPy, sharing no code with the package."""

import numpy as np
from numpy.random import Generator

Dims = tuple[int, int]

FAMILIES = ("1/n", "2^-n", "products")
TABLE_ROWS = [("random", *shape) for shape in ((2, 2), (2, 4), (4, 4), (16, 16))] + [
    (family, chi, chi) for family in FAMILIES for chi in (2, 4, 16)
]


def gaussian(rng: Generator, *shape: int, real: bool = False) -> np.ndarray:
    """Independent normal entries."""
    x = rng.standard_normal(shape)
    return x if real else x + 1j * rng.standard_normal(shape)


def haar(rng: Generator, n: int, real: bool = False) -> np.ndarray:
    """A Haar-random unitary or orthogonal matrix."""
    Q, R = np.linalg.qr(gaussian(rng, n, n, real=real))
    return Q * np.sign(R.diagonal())


def table_tensor(
    rng: Generator, family: str, chi1: int, chi3: int, real: bool = False
) -> np.ndarray:
    """A tensor of the paper's Table 1, with norm 1 and its k leg in a random basis."""
    k = chi1 * chi1
    i = np.arange(1, k + 1)
    if family == "random":
        A = gaussian(rng, k, chi3, chi3, real=real)
    elif family == "products":
        v = gaussian(rng, 4, k, chi1, real=real)
        v /= np.linalg.norm(v, axis=-1, keepdims=True)
        A = np.einsum("n,ni,nj,na,nb->ijab", 1 / i, *v, optimize=True)
    else:
        values = 1 / i if family == "1/n" else 2.0**-i
        T = (haar(rng, k, real) * values) @ haar(rng, k, real)
        A = T.reshape((chi1,) * 4).swapaxes(1, 2)
    A = (haar(rng, k, real) @ A.reshape(k, -1)).reshape(k, chi3, chi3)
    return A / np.linalg.norm(A)


def cut_matrix(U: np.ndarray, A: np.ndarray, dims: Dims) -> np.ndarray:
    """``U·A`` as a matrix ``(i, a)`` by ``(j, b)``."""
    *batch, k, a, b = A.shape
    T = U.reshape(*batch, k, k) @ A.reshape(*batch, k, -1)
    T = T.reshape(*batch, *dims, a, b).swapaxes(-3, -2)
    return T.reshape(*batch, dims[0] * a, -1)


def weights(U: np.ndarray, A: np.ndarray, dims: Dims) -> np.ndarray:
    """The normalised spectrum across the cut."""
    p = np.linalg.svd(cut_matrix(U, A, dims), compute_uv=False) ** 2
    return p / p.sum(-1, keepdims=True)


def shannon(p: np.ndarray) -> np.ndarray:
    """The entropy of weights, in nats."""
    return -(p * np.log(np.maximum(p, 1e-300))).sum(-1)


def entropy(U: np.ndarray, A: np.ndarray, dims: Dims) -> np.ndarray:
    """The von Neumann entropy across the cut."""
    return shannon(weights(U, A, dims))


def baseline(A: np.ndarray, dims: Dims, rng: Generator) -> np.ndarray:
    """Algorithm 1 for ``chi1 <= chi2``: full SVDs, LAPACK's QR, no checks."""
    k, a, b = A.shape
    r = gaussian(rng, k)
    u, _, vh = np.linalg.svd((r @ A.reshape(k, -1)).reshape(a, b), full_matrices=False)
    alpha3, alpha4 = u[:, 0].conj(), vh[0].conj()
    V3 = np.linalg.svd(A @ alpha4, full_matrices=False)[2][: dims[0]].conj().T
    V4 = np.linalg.svd(alpha3 @ A, full_matrices=False)[2][: dims[1]].conj().T
    Q, R = np.linalg.qr((V3.T @ A @ V4).reshape(k, k))
    return (Q * np.sign(R.diagonal())).conj().T.reshape(*dims, k)


def projected_polar(A: np.ndarray, dims: Dims, _: object = None) -> np.ndarray:
    """The usual start of isoTNS codes (Zaletel and Pollmann, arXiv:1902.05100).

    It is the polar factor of A, projected on the leading states of a and of b.
    """
    k = len(A)
    on_a = np.linalg.eigh(np.einsum("kab,kcb->ac", A, A.conj()))[1][:, ::-1]
    on_b = np.linalg.eigh(np.einsum("kab,kac->bc", A, A.conj()))[1][:, ::-1]
    B = on_a[:, : dims[0]].conj().T @ A @ on_b[:, : dims[1]].conj()
    u, _, vh = np.linalg.svd(B.reshape(k, k))
    return (u @ vh).conj().T.reshape(*dims, k)


def gradient_descent(
    A: np.ndarray,
    dims: Dims,
    U: np.ndarray,
    target: float = 0.0,
    max_iterations: int = 1000,
    tol: float = 1e-9,
) -> np.ndarray:
    """Steepest descent of the entropy from U, until it reaches ``target`` or stalls.

    The step grows by half after a success and halves after a failure. As in the
    paper, a step below 1e-8 ends the run.
    """
    k, a, b = A.shape
    A = A / np.linalg.norm(A)

    def evaluate(U: np.ndarray) -> tuple[float, np.ndarray]:
        u, s, vh = np.linalg.svd(cut_matrix(U, A, dims), full_matrices=False)
        G = (u * (-2 * s * np.log(np.maximum(s * s, 1e-300)))) @ vh
        G = G.reshape(dims[0], a, dims[1], b).swapaxes(1, 2).reshape(k, -1)
        X = G @ (U @ A.reshape(k, -1)).conj().T
        return float(shannon(s * s)), (X - X.conj().T) / 2

    U, step, eye = U.reshape(k, k), 1.0, np.eye(k)
    cost, X = evaluate(U)
    for _ in range(max_iterations):
        if cost <= target or step < 1e-8:
            break
        trial = np.linalg.solve(eye + step / 2 * X, U - step / 2 * X @ U)
        trial_cost, trial_X = evaluate(trial)
        if trial_cost >= cost:
            step /= 2
            continue
        gain = cost - trial_cost
        U, cost, X, step = trial, trial_cost, trial_X, step * 1.5
        if gain < tol * cost:
            break
    return U.reshape(*dims, k)


def infidelity(x: np.ndarray, y: np.ndarray) -> float:
    """One minus the squared overlap of two vectors of any norms."""
    x, y = np.ravel(x), np.ravel(y)
    return float(1 - abs(np.vdot(x, y)) ** 2 / (np.vdot(x, x) * np.vdot(y, y)).real)
