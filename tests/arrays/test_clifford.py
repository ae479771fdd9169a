from functools import cache
from itertools import product

import numpy as np
import pytest

import quimb_fastdis as fd
from benchmarks.reference import gaussian, weights

from ..helpers import GPUS, assert_clifford, convert, host, kind


@cache
def all_cliffords():
    """The group up to phases, as the closure of H, S and CNOT."""
    H, S, one = np.array([[1, 1], [1, -1]]) / 2**0.5, np.diag([1, 1j]), np.eye(2)
    generators = [np.kron(*pair) for g in (H, S) for pair in ((g, one), (one, g))]
    generators.append(np.eye(4)[[0, 1, 3, 2]])
    group, seen = [np.eye(4, dtype=complex)], set()
    for U in group:
        for generator in generators:
            V = generator @ U
            V = V / np.sign(V.flat[np.argmax(abs(V) > 0.1)])
            if (key := np.rint(10 * V.view(float)).astype(int).tobytes()) not in seen:
                seen.add(key)
                group.append(V)
    return np.array(group[1:])


def renyi(U, A, alpha):
    p = weights(U, np.broadcast_to(A, (*U.shape[:-2], *A.shape)), (2, 2))
    return np.log((p**alpha).sum(-1)) / (1 - alpha)


@pytest.mark.parametrize("alpha", [2, 0.5])
def test_as_good_as_the_best_of_the_whole_group(rng, alpha):
    assert len(all_cliffords()) == 11520
    for a, b in product((1, 2, 3), (2, 5)):
        A = gaussian(rng, 4, a, b)
        U = fd.find_disentangler(A, (2, 2), method=fd.Clifford(alpha)).reshape(4, 4)
        assert_clifford(U)
        assert renyi(U, A, alpha) == pytest.approx(
            renyi(all_cliffords(), A, alpha).min()
        )


@pytest.mark.parametrize("real", [False, True])
def test_a_planted_gate_is_undone_in_a_batch(rng, real):
    gates = all_cliffords()
    gates = gates[abs(gates.imag).max((1, 2)) < 1e-9].real if real else gates
    gates = gates[rng.integers(len(gates), size=300)]
    halves = np.einsum("nia,njb->nijab", *gaussian(rng, 2, 300, 2, 3, real=real))
    A = (gates @ halves.reshape(300, 4, 9)).reshape(300, 4, 3, 3)
    U = fd.find_disentangler(A, (2, 2), method="clifford")
    assert U.dtype == A.dtype
    assert weights(U, A, (2, 2))[:, 1].max() < 1e-20
    kinds = np.unique(U.round(9), axis=0)
    assert len(kinds) == (18 if real else 20)
    for gate in kinds:
        assert_clifford(gate)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("backend", ["numpy", "torch", "jax", "guard", *GPUS])
def test_every_backend_chooses_the_same_and_keeps_the_identity_on_a_tie(
    rng, backend, dtype
):
    A = gaussian(rng, 6, 4, 2, 3, real=dtype == "float32").astype(dtype)
    A[0] = 0
    A[1, 1:] = 0  # many gates leave two zeros as they are
    U = fd.find_disentangler(x := convert(A, backend), (2, 2), method="clifford")
    assert kind(U) == kind(x)
    assert np.array_equal(host(U)[:2].reshape(2, 4, 4), [np.eye(4)] * 2)
    assert np.array_equal(host(U), fd.find_disentangler(A, (2, 2), method="clifford"))


def test_other_sizes_are_refused():
    with pytest.raises(ValueError, match=r"two qubits.*\(2, 3\)"):
        fd.find_disentangler(np.ones((6, 2, 2)), (2, 3), method="clifford")
    with pytest.raises(ValueError, match="alpha"):
        fd.Clifford(0)
