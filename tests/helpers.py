"""States with known answers, and checks that share no code with the package."""

from contextlib import contextmanager
from functools import cache

import autoray as ar
import numpy as np
import pytest
import quimb.tensor as qtn

from benchmarks.reference import gaussian, haar, shannon

from .guard import Guarded

METHODS = ["fast", "lowdin", "polished", "converged"]
DTYPES = ["float32", "float64", "complex64", "complex128"]
GPUS = ["cupy", "cuda"]


@cache
def _uploader(backend):
    if backend == "numpy":
        return np.asarray
    if backend == "guard":
        return Guarded
    if backend == "jax":
        return pytest.importorskip("jax.numpy").asarray
    if backend == "cupy":
        cupy = pytest.importorskip("cupy")
        try:
            cupy.zeros(1)
        except RuntimeError:
            pytest.skip("no GPU")
        return cupy.asarray
    torch = pytest.importorskip("torch")
    if backend == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    return lambda x: torch.tensor(
        x.copy(), device="cuda" if backend == "cuda" else "cpu"
    )


def second_cupy_device():
    """The context in which CuPy makes its arrays on device 1."""
    _uploader("cupy")
    cuda = pytest.importorskip("cupy").cuda
    if cuda.runtime.getDeviceCount() < 2:
        pytest.skip("no second GPU")
    return cuda.Device(1)


def convert(x, backend):
    """An array, tensor or network on another backend."""
    if isinstance(x, np.ndarray):
        return _uploader(backend)(x)
    x = x.copy()
    x.apply_to_arrays(lambda data: _uploader(backend)(host(data)))
    return x


def host(x):
    if isinstance(x, qtn.Tensor | qtn.TensorNetwork):
        return convert(x, "numpy")
    if isinstance(x, Guarded):
        return x.hidden
    return np.asarray(ar.to_numpy(x.detach() if hasattr(x, "detach") else x))


def kind(x):
    """The class, dtype and device of an array, or of all those in a network."""
    if isinstance(x, qtn.TensorNetwork):
        (only,) = {kind(t.data) for t in x}
        return only
    return type(x), str(x.dtype), str(getattr(x, "device", ""))


def dense(tn, inds=None):
    """The contracted network, exponent included, with its outer legs sorted."""
    tn = qtn.TensorNetwork([host(tn)]) if isinstance(tn, qtn.Tensor) else host(tn)
    inds = sorted(tn.outer_inds()) if inds is None else inds
    result = qtn.tensor_contract(
        *tn, output_inds=inds, preserve_tensor=True, optimize="greedy"
    )
    return np.asarray(result.data) * 10.0**tn.exponent


def state(psi):
    """The dense state, with one axis for each site."""
    return dense(psi, psi.site_inds)


def apply_gate(psi, gate, sites):
    result = np.tensordot(host(gate), psi, ((2, 3), sites))
    return np.moveaxis(result, (0, 1), sites)


def spectrum(psi, left):
    """The weights between the axes ``left`` and the others."""
    psi = np.moveaxis(psi, left, range(len(left)))
    p = np.linalg.svdvals(psi.reshape(np.prod(psi.shape[: len(left)], dtype=int), -1))
    return p**2 / (p @ p)


def cut_entropy(psi, sites):
    """The entropy after the first ``sites`` axes."""
    return shannon(spectrum(psi, range(sites)))


def assert_close(x, y, tol=1e-10):
    """Equal to within ``tol`` of the norm."""
    x, y = host(x), host(y)
    assert x.shape == y.shape
    scale = abs(y).max() or 1
    assert np.linalg.norm((x - y) / scale) <= tol * np.linalg.norm(y / scale)


def assert_isometry(M, tol=1e-12):
    M = host(M)
    assert abs(M.conj().swapaxes(-1, -2) @ M - np.eye(M.shape[-1])).max() < tol


def assert_unitary(U, tol=1e-12):
    U = host(U)
    assert_isometry(U.reshape(*U.shape[:-3], U.shape[-1], U.shape[-1]), tol)


def assert_isometric_in(tensor, inputs, tol=1e-10):
    outputs = [name for name in tensor.inds if name not in inputs]
    M = dense(tensor, [*inputs, *outputs])
    assert_isometry(M.reshape(tensor.inds_size(inputs), -1), tol)


def _snapshot(tn):
    tensors = [tn] if isinstance(tn, qtn.Tensor) else tn.tensors
    return getattr(tn, "exponent", 0), [
        (t.inds, tuple(t.tags), t.left_inds, id(t.data), np.asarray(t.data).tobytes())
        for t in tensors
    ]


@contextmanager
def unchanged(tn):
    before = _snapshot(tn)
    yield
    assert _snapshot(tn) == before


@contextmanager
def refused(tn, match, error=ValueError):
    """The block raises, and leaves ``tn`` as it was."""
    with unchanged(tn), pytest.raises(error, match=match):
        yield


def scramble(A, rng):
    """A, with a random unitary on each leg."""
    bases = [haar(rng, n, not np.iscomplexobj(A)) for n in A.shape]
    return np.einsum("kab,lk,ca,db->lcd", A, *bases, optimize=True)


def planted(M1, M2, M3, rng, ghz=1):
    """The paper's Eq. 1 times a GHZ state, in random bases, and its least entropy.

    No unitary on k can change what a and b share: M3, and the GHZ state's weights.
    """
    delta = np.einsum("xy,xz->xyz", np.eye(ghz), np.eye(ghz))
    A = np.einsum("ia,jd,bc,xyz->ixjabycdz", M1, M2, M3, delta)
    A = A.reshape(len(M1) * ghz * len(M2), M1.shape[1] * len(M3) * ghz, -1)
    return scramble(A, rng), cut_entropy(M3, 1) + np.log(ghz)


def random_mps(rng, sizes, bond=4, real=False):
    """In no gauge, of no particular norm, with each tensor's legs in a random order."""
    arrays = [
        gaussian(rng, *[bond] * ((i > 0) + (i < len(sizes) - 1)), d, real=real)
        for i, d in enumerate(sizes)
    ]
    return shuffled(qtn.MatrixProductState(arrays), rng)


def shuffled(tn, rng):
    for t in tn:
        t.transpose_(*(t.inds[n] for n in rng.permutation(t.ndim)))
    return tn


def regauged(tn, rng):
    """The same state, with a random invertible matrix on every bond."""
    tn = tn.copy()
    for name in tn.inner_inds():
        first, second = (tn.tensor_map[tid] for tid in tn.ind_map[name])
        X = gaussian(rng, *[tn.ind_size(name)] * 2, real="float" in tn.dtype)
        first.gate_(X, name)
        second.gate_(np.linalg.inv(X).T, name)
    return tn


def assert_clifford(gate):
    """It maps each product of Paulis to one such product, up to a sign."""
    singles = np.array(
        [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])]
    )
    paulis, U = np.kron(singles, singles), host(gate).reshape(4, 4)
    overlaps = abs(np.einsum("pij,qji->pq", U @ paulis @ U.conj().T, paulis)) / 4
    assert np.allclose(np.sort(overlaps), np.eye(16)[-1], atol=1e-6)


def replay(psi, gates):
    for gate, sites in gates:
        psi = apply_gate(psi, gate, sites)
    return psi


def may_warn(start):
    """Mark a test in which only some cases give the warning that starts like this."""
    return pytest.mark.filterwarnings(f"ignore:{start}:UserWarning")


def warns_of_loss():
    return pytest.warns(UserWarning, match="The truncations discarded")
