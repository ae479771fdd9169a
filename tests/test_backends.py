import inspect
import math
import operator
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import quimb.tensor as qtn
from autoray import get_namespace

import quimb_fastdis as fd
from benchmarks.models import ising_2d, plus_state
from benchmarks.reference import entropy, gaussian, haar
from quimb_fastdis.arrays import problem
from quimb_fastdis.numerics import linalg

from . import guard
from .helpers import (
    DTYPES,
    GPUS,
    assert_close,
    assert_unitary,
    convert,
    cut_entropy,
    host,
    kind,
    planted,
    random_mps,
    second_cupy_device,
    state,
)

BACKENDS = ["torch", "jax", "guard", *GPUS]
# JAX compiles each operation for each new shape, so it takes the shorter lists.
QUICK = ["torch", "guard", *GPUS]
METHODS = [
    "fast",
    "lowdin",
    "polished",
    fd.Converged(max_iterations=3),
    fd.Fast(2, True),
    "identity",
]


@pytest.fixture(autouse=True)
def general_code(monkeypatch):
    """torch and JAX run as on a GPU here, and not through NumPy's kernels."""
    monkeypatch.setattr(problem, "_numpy_view", lambda _: None)


def check_against_numpy(A, dims, backend, method):
    x, double = convert(A, backend), np.finfo(A.dtype).eps < 1e-10
    U = fd.find_disentangler(x, dims, method=method, seed=3, info={})
    assert kind(U) == kind(x)
    assert_unitary(U, 1e-12 if double else 1e-5)
    wide = A.astype(np.result_type(A, float))
    expected = fd.find_disentangler(wide, dims, method=method, seed=3)
    assert entropy(host(U), wide, dims) == pytest.approx(
        entropy(expected, wide, dims), abs=1e-8 if double else 2e-3
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("backend", ["numpy", *BACKENDS])
def test_one_seed_gives_one_entropy(rng, backend, dtype):
    A = gaussian(rng, 4, 3, 3, real="float" in dtype).astype(dtype)
    for method in METHODS:
        check_against_numpy(A, (2, 2), backend, method)


def shapes_and_structures(rng):
    """Tensors that between them take every branch of the fast algorithm."""
    eye, ghz = np.eye(2), np.zeros((4, 2, 2))
    ghz[0, 0, 0] = ghz[3, 1, 1] = 1
    return [
        (gaussian(rng, 3, 6, 3, 2), (3, 2)),
        (gaussian(rng, 4, 1, 9), (2, 2)),
        (gaussian(rng, 40, 36, 40), (5, 8)),
        (gaussian(rng, 12, 3, 4, real=True), (4, 3)),
        (gaussian(rng, 4, 9, 1, real=True), (2, 2)),
        (gaussian(rng, 4, 3, 3) * 1e100, (2, 2)),
        (planted(eye, eye, np.eye(10), rng)[0], (2, 2)),
        (planted(eye, eye, eye, rng, ghz=2)[0], (4, 2)),
        (ghz, (2, 2)),
    ]


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_shape_and_structure(rng, backend):
    for A, dims in shapes_and_structures(rng)[: 3 if backend == "jax" else None]:
        for method in METHODS[: 2 if backend == "jax" else 3]:
            check_against_numpy(A, dims, backend, method)


@pytest.mark.parametrize("backend", BACKENDS)
def test_integers_become_floats(rng, backend):
    A = rng.integers(-3, 3, (4, 3, 3))
    U = fd.find_disentangler(convert(A, backend), (2, 2))
    assert kind(U) == kind(convert(A * 1.0, backend))


def run_workflows(rng, backend, dtype):
    """Results of every function that stays on the backend."""
    real = "float" in dtype
    psi = convert(random_mps(rng, [2] * 5, 2, real).astype(dtype), backend)
    peps = convert(plus_state(2, 3).astype(dtype), backend)
    names, short = psi.site_inds, fd.Converged(0.5, max_iterations=2)
    sizes = {
        "max_bond": 2,
        "max_center_bond": 3,
        "method": short,
        "seed": 0,
        "info": {},
    }
    yield psi
    yield fd.fast_disentangle(psi, names[1:3], names[0], names[3:], seed=0)
    yield fd.disentangle_bond(psi, 1, seed=0)[0]
    yield fd.disentangle_mps(psi, 2, max_bond=2, seed=0, info={})[0]
    yield fd.mps_to_mera(psi, 3, method=short, seed=0)
    yield fd.split_tripartite(psi[2], names[2], psi.bond(1, 2), psi.bond(2, 3), seed=0)
    peps = fd.tebd2(peps, ising_2d(2, 3), 0.1, 1, **sizes)
    yield peps
    yield fd.moses_move(peps, 0, sweeps=1, **sizes)


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [(backend, dtype) for backend in QUICK for dtype in DTYPES]
    + [("jax", "complex64")],
)
def test_workflows_keep_the_backend_and_agree_with_numpy(backend, dtype):
    ours = run_workflows(np.random.default_rng(0), backend, dtype)
    theirs = run_workflows(np.random.default_rng(0), "numpy", dtype)
    kinds, tol = set(), 1e-7 if np.finfo(dtype).eps < 1e-10 else 5e-3
    for tn, expected in islice(zip(ours, theirs), 3 if backend == "jax" else None):
        kinds.add(kind(tn))
        assert str(expected.dtype) == dtype
        left = sorted(name for name in tn.outer_inds() if name.startswith("k"))[:2]
        value = fd.entanglement_entropy(tn, left)
        assert host(value) == pytest.approx(
            fd.entanglement_entropy(expected, left), abs=tol
        )
    assert len(kinds) == 1


def test_the_guard_refuses_the_host():
    x = convert(np.ones((2, 2)), "guard")
    for call in np.asarray, np.linalg.svd, lambda x: x @ np.eye(2):
        with pytest.raises(TypeError, match="host"):
            call(x)


def test_cupy_has_all_that_is_used(rng):
    cupy = pytest.importorskip("cupy")
    for A, dims in shapes_and_structures(rng):
        for method in [*METHODS, fd.Converged(rank=1, max_iterations=1)]:
            fd.find_disentangler(convert(A, "guard"), dims, method=method, info={})
    for tn in run_workflows(rng, "guard", "complex128"):
        fd.entanglement_entropy(tn, tn.outer_inds()[0], 2)
    assert {"linalg.qr", "linalg.eigh", "take_along_axis"} <= guard.FUNCTIONS.keys()
    for name, keywords in guard.FUNCTIONS.items():
        function = operator.attrgetter(name)(cupy)
        if inspect.isfunction(function):
            inspect.signature(function).bind_partial(**dict.fromkeys(keywords))
    assert {
        name for name in guard.ATTRIBUTES if not hasattr(cupy.ndarray, name)
    } == set()


def test_mixed_backends_are_refused(rng):
    psi = random_mps(rng, [2] * 3)
    psi[0].modify(data=convert(psi[0].data, "torch"))
    with pytest.raises(TypeError, match="mixes the backends"):
        fd.disentangle_bond(psi, 0)


def test_torchs_lazy_conjugates_go_in_and_none_come_out(rng):
    psi = convert(random_mps(rng, [2] * 4), "torch").conj()
    out, gate = fd.disentangle_bond(psi, 1)
    U = fd.find_disentangler(psi[1].data[None].conj().reshape(2, 4, 4), (1, 2))
    assert not any(x.is_conj() for x in (gate, U, *out.arrays))


def test_the_entropy_is_differentiable(rng):
    psi, step = random_mps(rng, [2] * 6, 3, real=True), 1e-6
    direction, tracked = gaussian(rng, *psi[1].shape, real=True), convert(psi, "torch")
    tracked[1].data.requires_grad_()
    fd.entanglement_entropy(tracked, psi.site_inds[:3]).backward()
    values = []
    for sign in 1, -1:
        moved = psi.copy()
        moved[1].modify(data=psi[1].data + sign * step * direction)
        values.append(cut_entropy(state(moved), 3))
    slope = np.vdot(host(tracked[1].data.grad), direction)
    assert slope == pytest.approx((values[0] - values[1]) / (2 * step), rel=1e-5)


def test_jax_gradients_flow(rng):
    jax = pytest.importorskip("jax")
    A, info = convert(gaussian(rng, 2, 2, 3, 3, real=True), "jax"), {}

    def corner(x):
        t = qtn.Tensor(x, "ijab")
        out = fd.fast_disentangle(t, ("i", "j"), "a", "b", contract=True, info=info)
        return out.data[0, 0, 0, 0]

    assert_close(jax.grad(corner)(A)[:, :, 0, 0].ravel(), info["unitary"][0, 0])


@pytest.mark.parametrize("method", ["fast", "polished", "identity"])
def test_results_stay_on_a_second_jax_device(rng, method):
    jax = pytest.importorskip("jax")
    A, psi = gaussian(rng, 4, 3, 3), qtn.MPS_computational_state("01")
    first, second = jax.devices("cpu")[:2]
    # A call under another default device must leave nothing behind there.
    with jax.default_device(second):
        fd.find_disentangler(jax.numpy.asarray(A), (2, 2), method=method)
    for device in first, second:
        U = fd.find_disentangler(jax.device_put(A, device), (2, 2), method=method)
        psi.apply_to_arrays(lambda x, device=device: jax.device_put(x, device))
        out, gate = fd.disentangle_bond(psi, 0, method=method)
        assert all(x.devices() == {device} for x in (U, gate, *out.arrays))


def reads_of(A, dims, **options):
    guard.READS.clear()
    with guard.transfers():
        fd.find_disentangler(convert(A, "guard"), dims, seed=0, **options)
    return len(guard.READS)


@pytest.mark.parametrize("shape", [(4, 2, 2), (16, 4, 4), (4, 64, 64), (9, 4, 3, 3)])
def test_a_fast_call_waits_for_the_device_four_times_at_most(rng, shape):
    chi = round(shape[-3] ** 0.5)
    count = reads_of(gaussian(rng, *shape), (chi, chi))
    assert 0 < count <= 4


def test_a_polished_batch_reads_its_record_at_once(rng):
    A, ours, expected = gaussian(rng, 1000, 4, 2, 2), {}, {}
    count = reads_of(A, (2, 2), method="polished", info=ours)
    assert count <= 100
    fd.find_disentangler(A, (2, 2), method="polished", seed=0, info=expected)
    assert ours["iterations"] == expected["iterations"]


def test_an_iteration_of_lbfgs_reads_four_scalars_at_most(rng):
    A = gaussian(rng, 36, 6, 6)
    few, many = (
        reads_of(A, (6, 6), method=fd.Converged(max_iterations=n, tol=0))
        for n in (5, 35)
    )
    assert 0 < many - few <= 4 * 30


@pytest.mark.parametrize("method", ["fast", "polished"])
@pytest.mark.parametrize("shape", [(4, 2, 2), (9, 20, 20), (4, 1, 9)])
def test_a_batch_makes_no_qr_call_for_each_member(rng, monkeypatch, shape, method):
    library, sizes = get_namespace(convert(np.ones(1, complex), "guard")).linalg, []
    qr, chi = library.qr, round(shape[0] ** 0.5)

    def counted(M, **options):
        sizes.append(math.prod(M.shape[:-2]))  # as CuPy and torch loop
        return qr(M, **options)

    monkeypatch.setattr(library, "qr", counted)
    counts = []
    for batch in (), (10,), (100,):
        A = convert(gaussian(rng, *batch, *shape), "guard")
        fd.find_disentangler(A, (chi, chi), method=method, seed=0)
        counts.append(sum(sizes))
        sizes.clear()
    assert counts[0] > counts[1] == counts[2] == 0


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_conserving_gate_uploads_only_its_random_vector_again(rng, method):
    A = convert(gaussian(rng, 9, 4, 4), "guard")
    for _ in range(2):
        guard.UPLOADS.clear()
        fd.find_disentangler(A, (3, 3), charges=[1, 0, -1], method=method, seed=0)
    assert len(guard.UPLOADS) == 1


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_converged_does_not_depend_on_the_choice_of_eigenvectors(
    rng, monkeypatch, real, ties
):
    A = gaussian(rng, 9, 16, real=real)
    if ties:  # the density matrix on k gets three triplets, as under SU(2)
        A = haar(rng, 9, real) * np.repeat([1, 0.3, 0.01], 3) @ haar(rng, 16, real)[:9]
    A, eigh = A.reshape(9, 4, 4), linalg._descending_eigh

    def another_choice(H):
        w, V = eigh(H)
        is_tied = abs(w[:, None] - w) < 1e-14 * w[0]
        return w, V @ linalg.polar(gaussian(rng, *V.shape, real=real) * is_tied)

    method = fd.Converged(init="identity", max_iterations=5)
    expected = fd.find_disentangler(A, (3, 3), method=method)
    monkeypatch.setattr(linalg, "_descending_eigh", another_choice)
    assert_close(fd.find_disentangler(A, (3, 3), method=method), expected, 1e-8)


@pytest.mark.parametrize("backend", ["torch", "jax", *GPUS])
def test_a_users_unitary_may_be_of_another_backend(rng, backend):
    A, U = gaussian(rng, 4, 3, 3), haar(rng, 4)
    for tensor, start in (A, convert(U, backend)), (convert(A, backend), U):
        for method in fd.Converged(init=start, max_iterations=1), lambda *_, U=start: U:
            found = fd.find_disentangler(tensor, (2, 2), method=method)
            assert kind(found) == kind(tensor)
        assert_close(host(found).reshape(4, 4), U)


def test_a_cupy_start_on_a_second_device(rng):
    A, U = gaussian(rng, 4, 3, 3), haar(rng, 4)
    with second_cupy_device():
        method = fd.Converged(init=convert(U, "cupy").T, max_iterations=2)
    expected = fd.find_disentangler(A, (2, 2), method=replace(method, init=U.T))
    for tensor in A, convert(A, "cupy"):
        assert_close(fd.find_disentangler(tensor, (2, 2), method=method), expected)


def test_jax_multiplies_in_the_highest_precision():
    jax = pytest.importorskip("jax")
    A = jax.numpy.ones((4, 2, 2), "float32")
    text = str(jax.make_jaxpr(lambda x: fd.find_disentangler(x, (2, 2), seed=0))(A))
    assert 0 < text.count("dot_general") == text.count("precision=(Precision.HIGHEST")
