import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian, haar
from quimb_fastdis.arrays import dispatch, fast
from quimb_fastdis.arrays.kernels import calls, compiling
from quimb_fastdis.arrays.kernels.compiling import Kernel
from quimb_fastdis.arrays.problem import Problem
from quimb_fastdis.arrays.refine import polish

from ..helpers import DTYPES, assert_isometry, convert, host, kind
from .test_fast import hard_tensors

SIZES = st.tuples(*[st.integers(1, 4)] * 2, *[st.integers(0, 20)] * 2)


@settings(max_examples=150)
@given(
    SIZES,
    st.sampled_from(DTYPES),
    st.sampled_from(fast.LastStep),
    st.booleans(),
    st.integers(0),
)
def test_the_fast_kernel_and_the_general_code_agree(sizes, dtype, order, decays, seed):
    rng, dims = np.random.default_rng(seed), (max(sizes[:2]), min(sizes[:2]))
    shape = 3, dims[0] * dims[1], dims[0] + sizes[2], dims[1] + sizes[3]
    A = gaussian(rng, *shape, real="float" in dtype)
    A = (A * 0.6 ** (decays * np.arange(shape[2]))[:, None]).astype(dtype)
    r, double = dispatch.random_vector(A, rng), np.finfo(dtype).eps < 1e-10
    (ours,), declined = calls.fast_kernel(A, dims, r, (order,))
    assert not (declined and double)
    if not declined:
        assert ours.dtype == A.dtype
        assert_isometry(ours, 1e-12 if double else 1e-5)
        assert entropy(ours, A, dims) == pytest.approx(
            entropy(fast.algorithm_1(A, dims, r, (order,))[0], A, dims),
            abs=1e-8 if double else 5e-3,
        )


@given(
    st.tuples(*[st.integers(2, 3)] * 2, *[st.integers(2, 20)] * 2),
    st.booleans(),
    st.integers(0),
)
def test_the_polished_kernel_and_the_general_code_agree(sizes, real, seed):
    rng, dims, k = np.random.default_rng(seed), sizes[:2], sizes[0] * sizes[1]
    A = gaussian(rng, 4, k, *sizes[2:], real=real)
    start = np.array([haar(rng, k, real) for _ in A])
    (ours, record), (general, expected) = (
        f(Problem((A,), dims), start[None], 6, 0.02)
        for f in (calls.polish_kernel, polish.polish)
    )
    assert_isometry(ours)
    assert entropy(ours, A, dims) == pytest.approx(entropy(general, A, dims), abs=1e-8)
    for run, other in zip(record.runs(), expected.runs(), strict=True):
        assert run.costs == pytest.approx(other.costs, abs=1e-8)
        assert run.stop_reason == other.stop_reason


@pytest.mark.parametrize("leg", [2, 12])
def test_degenerate_tensors_go_to_the_general_code(rng, leg):
    A = np.array([gaussian(rng, 4, 2, 2), *hard_tensors(rng, 2, False)[:8]])
    A = np.pad(A, [(0, 0)] * 2 + [(0, leg - 2)] * 2)
    r = dispatch.random_vector(A, rng)
    # One of them has only dependent rows, which Löwdin's way does not mind.
    for step, count in (fast.LastStep.I_MAJOR, 8), (fast.LastStep.LOWDIN, 7):
        (U,), declined = calls.fast_kernel(A, (2, 2), r, (step,))
        marked = np.isnan(U[:, 0, 0])
        assert declined == marked.sum() == count and np.isfinite(U[0]).all()
        (expected,) = fast.algorithm_1(A[marked], (2, 2), r[marked], (step,))
        (U,) = dispatch.fast_unitaries(A, (2, 2), r, None, (step,))
        assert np.array_equal(U[marked], expected)


@pytest.mark.parametrize(("method", "chi"), [("fast", 4), ("polished", 3)])
def test_threads_change_nothing(rng, monkeypatch, method, chi):
    A, found = gaussian(rng, 501, chi * chi, 4, 4), []
    A[-1, 1:] = 0
    for threads in 1, 3:
        monkeypatch.setattr(calls, "_threads", lambda threads=threads: threads)
        found.append(fd.find_disentangler(A, (chi, chi), method=method, seed=0))
    assert np.array_equal(*found)


@pytest.mark.parametrize("method", ["fast", "polished"])
@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_small_tensors_on_a_cpu_use_the_kernel(rng, monkeypatch, backend, method):
    A = gaussian(rng, 4, 20, 20)
    monkeypatch.setattr(dispatch, "algorithm_1", None)
    U = fd.find_disentangler(x := convert(A, backend), (2, 2), method=method, seed=0)
    assert kind(U) == kind(x)
    assert np.array_equal(
        host(U), fd.find_disentangler(A, (2, 2), method=method, seed=0)
    )


SCRIPT = """
import os, sys, numpy as np, quimb_fastdis as fd
assert fd.__file__.startswith(os.getcwd())
assert "quimb_fastdis.arrays.kernels.fast_kernel" not in sys.modules
A = np.random.default_rng(0).normal(size=(5000, 4, 2, 2))
U = fd.find_disentangler(A, (2, 2), seed=0)
if not os.fork():
    os._exit(int(not np.array_equal(U, fd.find_disentangler(A, (2, 2), seed=0))))
assert os.wait()[1] == 0
fd.find_disentangler(A, (2, 2))
if not os.fork():
    np.save("child.npy", fd.find_disentangler(A, (2, 2)))
    os._exit(0)
os.wait()
assert not np.allclose(np.load("child.npy"), fd.find_disentangler(A, (2, 2)))
from quimb_fastdis.arrays.kernels.fast_kernel import fast_unitaries
assert not fast_unitaries.is_cached and len(fast_unitaries.compiled.signatures) == 1
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_with_nowhere_to_cache_and_after_a_fork(tmp_path):
    package = tmp_path / "quimb_fastdis"
    shutil.copytree(
        Path(fd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops even root from making the folder.
    blocked = package / "arrays" / "kernels" / "__pycache__"
    blocked.touch()
    variables = {
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_NUM_THREADS": "2",
        "NUMBA_OPT": "0",  # compiles sooner
    }
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=inherited | variables,
        check=True,
        timeout=200,
    )


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "unwritable"])
def test_a_damaged_cache_costs_a_compilation(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    assert Kernel(double)(3) == 6
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.touch() if damage == "empty" else path.mkdir()
    assert Kernel(double)(4) == 8
    assert (again := Kernel(double))(5) == 10
    assert again.is_cached == (damage == "empty")


def test_threads_that_all_meet_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    kernel, both = Kernel(lambda x: 5 * x), threading.Barrier(2, timeout=60)

    def damaged(x):
        both.wait()
        while x and kernel.is_cached:  # until the other thread has given up the cache
            time.sleep(0.001)
        raise EOFError

    damaged.stats = kernel.compiled.stats
    kernel.compiled = damaged
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(kernel, [0, 1])) == [0, 5]


def test_only_a_compilation_is_logged(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def triple(x):
        return 3 * x

    kernel = Kernel(triple)
    assert not caplog.records
    assert kernel(1) + kernel(2) + Kernel(triple)(3) == 18
    (record,) = caplog.records
    assert "compiling triple" in record.getMessage() and "once" in record.getMessage()


CHANGED_HELPER = """
from kernels.compiling import Kernel
from kernels.helpers import value

@Kernel
def kernel():
    return value()

print(kernel())
"""


def test_a_change_to_a_helper_reaches_the_cached_kernel(tmp_path):
    folder = tmp_path / "kernels"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "main.py").write_text(CHANGED_HELPER)
    shutil.copy(compiling.__file__, folder)
    for value in "1", "22":
        helper = f"@helper\ndef value():\n    return {value}\n"
        (folder / "helpers.py").write_text(f"from .compiling import helper\n{helper}")
        command = [sys.executable, "-m", "kernels.main"]
        assert (
            subprocess.check_output(command, cwd=tmp_path, text=True).strip() == value
        )


def test_a_batch_in_a_thread_that_outlives_the_main_one(rng, monkeypatch):
    A = gaussian(rng, 5000, 4, 2, 2)
    expected = fd.find_disentangler(A, (2, 2), seed=0)
    monkeypatch.setattr(calls, "_threads", lambda: 3)
    # Python sets this flag once the main thread has ended.
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert np.array_equal(fd.find_disentangler(A, (2, 2), seed=0), expected)


@pytest.mark.parametrize("shape", [(6, 4, 5), (6, 20, 20), (6, 1, 9), (3, 6, 9, 2)])
def test_two_last_steps_at_once_are_the_two_apart(rng, shape):
    A, steps = gaussian(rng, *shape), (fast.LastStep.I_MAJOR, fast.LastStep.LOWDIN)
    r = dispatch.random_vector(A, rng)
    for U, step in zip(dispatch.fast_unitaries(A, (2, 3), r, None, steps), steps):
        assert (
            pytest.approx(dispatch.fast_unitaries(A, (2, 3), r, None, (step,))[0]) == U
        )


def test_each_kind_of_processor_has_its_own_cache_files(monkeypatch):
    names = set()
    for cpu in ("x86", "zen3", "+avx2"), ("x86", "zen3", "-avx2"), ("x86", "core", ""):
        llvm = mock.Mock()
        llvm.get_process_triple.return_value = cpu[0]
        llvm.get_host_cpu_name.return_value = cpu[1]
        llvm.get_host_cpu_features().flatten.return_value = cpu[2]
        monkeypatch.setattr(compiling, "llvm", llvm)
        names.add(Kernel(lambda x: x).function.__qualname__)
    assert len(names) == 3
