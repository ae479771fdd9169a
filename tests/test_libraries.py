"""Settings and array types of torch, JAX and CuPy that callers may have in use."""

import sys
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import jax
import numpy as np
import pytest
import torch

import quimb_fastdis as fd
from benchmarks.reference import gaussian
from benchmarks.timing import peak_bytes
from quimb_fastdis.numerics import linalg
from quimb_fastdis.numerics.entry import entry_point
from quimb_fastdis.numerics.matrices import Table

from . import guard
from .helpers import (
    GPUS,
    assert_close,
    convert,
    host,
    random_mps,
    replay,
    state,
)


def test_a_caller_under_torch_compile(rng):
    A = torch.tensor(gaussian(rng, 4, 3, 3, real=True))

    def caller(x):
        return fd.find_disentangler(x * 2, (2, 2), method="polished", seed=0) + 1

    assert_close(torch.compile(caller, backend="eager")(A), caller(A))


def test_autocast_changes_nothing(rng):
    psi = convert(random_mps(rng, [2] * 5, real=True).astype("float32"), "torch")
    expected = fd.disentangle_mps(psi, 2, seed=0)[0]
    with torch.autocast("cpu"):
        out = fd.disentangle_mps(psi, 2, seed=0)[0]
        assert torch.is_autocast_enabled("cpu")
    assert np.array_equal(state(out), state(expected))


@pytest.mark.parametrize("compiler_is_loaded", [False, True])
def test_an_old_library_that_is_merely_imported_does_no_harm(
    rng, monkeypatch, compiler_is_loaded
):
    for name in "torch", "jax", "cupy":  # each has nothing that could be called
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
    monkeypatch.setitem(sys.modules, "torch._dynamo", ModuleType("dynamo"))
    if not compiler_is_loaded:
        monkeypatch.delitem(sys.modules, "torch._dynamo")
    psi = random_mps(rng, [2] * 4)
    out, gates = fd.disentangle_mps(psi, 2, seed=0)
    assert_close(state(out), replay(state(psi), gates))


def test_the_qr_of_a_tall_stack_needs_little_memory(rng):
    M = convert(gaussian(rng, 2, 4000, 4), "guard")
    assert peak_bytes(linalg.qr, M) < 12 * M.hidden.nbytes


def test_sparse_and_sharded_arrays_get_advice_that_works(rng):
    A = gaussian(rng, 2, 4, 2, 2, real=True)
    expected = fd.find_disentangler(A, (2, 2), seed=0)
    with pytest.raises(TypeError, match=r"sparse.*to_dense\(\)"):
        fd.find_disentangler(torch.tensor(A).to_sparse(), (2, 2))

    def sharded(axis_type):
        mesh = jax.make_mesh((2,), ("x",), axis_types=(axis_type,))
        axes = jax.sharding.PartitionSpec("x")
        return jax.device_put(A, jax.NamedSharding(mesh, axes))

    with pytest.raises(TypeError, match=r"AxisType\.Auto"):
        fd.find_disentangler(sharded(jax.sharding.AxisType.Explicit), (2, 2))
    U = fd.find_disentangler(sharded(jax.sharding.AxisType.Auto), (2, 2), seed=0)
    assert_close(U, expected, 1e-8)


@pytest.mark.parametrize("symmetry", ["Z2", "U1"])
def test_the_conversion_of_symmetric_arrays_works(symmetry):
    symmray = pytest.importorskip("symmray")
    tn = symmray.TN_abelian_from_edges_rand(
        symmetry, [(0, 1), (1, 2), (2, 3)], bond_dim=5, phys_dim=2, seed=0
    )
    norm = tn.norm()
    with pytest.raises(TypeError, match="block-sparse") as error:
        fd.disentangle_mps(tn, 1)
    exec(str(error.value).partition("dense with: ")[2], {"tn": tn})
    assert fd.disentangle_mps(tn, 1)[0].norm() == pytest.approx(norm)


def test_zeros_are_made_on_the_device(rng, monkeypatch):
    uploads, upload = [], guard.Guarded.__init__

    def watched(self, data):
        if sys._getframe(1).f_code.co_name == "call" and not np.any(data):
            uploads.append(data)
        upload(self, data)

    psi = convert(random_mps(rng, [2] * 5), "guard")
    monkeypatch.setattr(guard.Guarded, "__init__", watched)
    fd.compress_mps(psi, 2, 2, max_iterations=5, seed=0)
    assert not uploads
    sys.modules["guard"].asarray(np.zeros(2))
    assert uploads


@pytest.mark.parametrize("backend", ["torch", *GPUS])
def test_a_long_batch_is_factorised_in_chunks(rng, monkeypatch, backend):
    M, sizes, eigh = gaussian(rng, 2, 5, 3, 3), [], linalg._descending_eigh
    H = M @ M.conj().swapaxes(-1, -2)

    def counted(x):
        sizes.append(len(x))
        return eigh(x)

    monkeypatch.setattr(linalg, "MAX_BATCH", 4)
    monkeypatch.setattr(linalg, "_descending_eigh", counted)
    w, V = map(host, linalg.eigh(convert(H, backend)))
    assert sizes == [4, 4, 2]
    assert_close(H @ V, V * w[..., None, :])


def test_tables_from_inference_mode_do_not_reach_a_gradient():
    table = Table(np.ones(2))
    with torch.inference_mode():
        table.like(torch.ones(2))
    x = torch.ones(2, requires_grad=True)
    (x @ table.like(x)).backward()
    assert x.grad.tolist() == [1, 1]


def test_cupy_works_on_the_device_of_any_argument(monkeypatch):
    current = []

    @contextmanager
    def second_gpu(_):
        current.append(1)
        yield
        current.pop()

    attributes = {"__module__": "cupy", "shape": (), "device": property(second_gpu)}
    array = type("ndarray", (), attributes)()
    monkeypatch.setitem(sys.modules, "cupy", ModuleType("cupy"))
    network = SimpleNamespace(tensor_map={0: SimpleNamespace(left_inds=(), data=array)})
    devices = entry_point(lambda *_, **__: list(current))
    assert devices(network) == devices(np.ones(1), 4, init=network) == [1]
    assert devices(seed=0, A=array) == devices([array]) == [1]
    assert devices(np.ones(1)) == []
