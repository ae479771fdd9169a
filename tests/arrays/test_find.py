import pickle
import subprocess
import sys

import numpy as np
import pytest

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar

from ..helpers import METHODS, assert_unitary


def test_identity(rng):
    U = fd.find_disentangler(gaussian(rng, 5, 6, 2, 2), (2, 3), method="identity")
    assert np.array_equal(U.reshape(5, 6, 6), [np.eye(6)] * 5)


def test_a_function_sees_each_tensor(rng):
    A, unitaries, seen = gaussian(rng, 2, 4, 3, 3), [haar(rng, 4) for _ in "ab"], []

    def method(x, dims, generator):
        assert dims == (2, 2)
        assert generator is rng
        seen.append(x)
        return unitaries[len(seen) - 1].reshape(2, 2, 4)

    U = fd.find_disentangler(A, (2, 2), method=method, seed=rng)
    assert np.array_equal(seen, A)
    assert np.array_equal(U.reshape(2, 4, 4), unitaries)


@pytest.mark.parametrize("dtype", [int, np.uint8, bool, list])
def test_integers_become_floats(rng, dtype):
    A = rng.integers(0, 2, (4, 3, 3))
    U = fd.find_disentangler(A.tolist() if dtype is list else A.astype(dtype), (2, 2))
    assert U.dtype == float
    assert_unitary(U)


@pytest.mark.parametrize("size", [3, 40])
def test_the_byte_order_changes_nothing(rng, size):
    A = gaussian(rng, 4, size, size)
    found = [
        fd.find_disentangler(A.astype(t), (2, 2), seed=0) for t in ("<c16", ">c16")
    ]
    assert np.array_equal(*found)


@pytest.mark.parametrize("method", METHODS)
def test_seeds_repeat_and_leave_the_global_generator_alone(rng, method):
    A, before = gaussian(rng, 9, 3, 3), pickle.dumps(np.random.get_state())
    U = [
        fd.find_disentangler(A, (3, 3), method=method, seed=seed)
        for seed in (1, np.random.default_rng(1), 2, None)
    ]
    assert np.array_equal(U[0], U[1])
    assert not np.allclose(U[0], U[2])
    assert pickle.dumps(np.random.get_state()) == before


@pytest.mark.parametrize(
    "method",
    [
        fd.Fast(3, True),
        fd.Polished(4),
        fd.Converged(0.5, init=fd.Fast(2)),
        fd.Converged(init=np.eye(4).reshape(2, 2, 4)),
    ],
)
def test_methods_are_frozen_and_survive_pickling(rng, method):
    A, twin = gaussian(rng, 4, 2, 2), pickle.loads(pickle.dumps(method))
    assert twin == method and hash(twin) == hash(method)
    assert method != fd.Converged(init=-np.eye(4).reshape(2, 2, 4))
    found = [fd.find_disentangler(A, (2, 2), method=m, seed=0) for m in (method, twin)]
    assert np.array_equal(*found)
    with pytest.raises(AttributeError):
        method.tol = method.tries = 1


@pytest.mark.parametrize("method", [*METHODS, "identity", fd.Fast(2)])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf * 1j])
@pytest.mark.parametrize("shape", [(4, 2, 2), (4, 40, 40), (3, 4, 2, 2), (4, 1, 9)])
def test_nan_and_infinity_are_refused(rng, method, value, shape):
    A, info = gaussian(rng, *shape), {}
    A.flat[-1] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        fd.find_disentangler(A, (2, 2), method=method, info=info)
    assert not info


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"dims": (2, 3)}, ValueError, r"\(2, 3\).*6.*4"),
        ({"dims": (-2, -2)}, ValueError, "dims"),
        ({"dims": (2.0, 2)}, TypeError, "dims"),
        ({"dims": 4}, TypeError, "pair"),
        ({"A": np.ones((4, 4))}, ValueError, "shape"),
        ({"A": np.ones((4, 0, 2))}, ValueError, "size 0"),
        ({"A": np.ones((4, 2, 2), "float16")}, TypeError, "float16"),
        ({"method": "quick"}, ValueError, "'polished'"),
        ({"method": fd.Fast}, TypeError, "instance"),
        ({"method": lambda *_: np.ones((2, 2, 4))}, ValueError, "not unitary"),
        ({"method": lambda *_: np.eye(3)}, ValueError, "shape"),
        ({"method": lambda *_: 1j * np.eye(4)}, TypeError, "complex"),
        ({"method": fd.Converged(init=np.eye(3))}, ValueError, "init"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"seed": -1}, ValueError, "seed"),
        ({"info": []}, TypeError, "info"),
        ({"max_size": 15}, ValueError, "max_size=15"),
        (
            {"A": np.broadcast_to(1, (2**16, 1, 1)), "dims": (256, 256)},
            ValueError,
            r"2\*\*32.*max_size=268435456",
        ),
    ],
)
def test_wrong_calls(arguments, error, match):
    with pytest.raises(error, match=match):
        fd.find_disentangler(**{"A": np.ones((4, 2, 2)), "dims": (2, 2)} | arguments)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (fd.Fast, "tries", 0),
        (fd.Polished, "max_steps", -1),
        (fd.Converged, "alpha", 0),
        (fd.Converged, "alpha", np.nan),
        (fd.Converged, "rank", 0),
        (fd.Converged, "init", "best"),
        (fd.Converged, "tol", -1),
    ],
)
def test_wrong_options(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value})


def test_optional_libraries_load_on_first_use():
    code = (
        "import sys, quimb_fastdis\n"
        "optional = 'torch jax cupy qiskit tenpy symmray networkx matplotlib'.split()\n"
        "assert not set(optional) & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
