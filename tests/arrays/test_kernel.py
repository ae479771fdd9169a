import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import entropy, gaussian
from quimb_fastdis.arrays import dispatch, kernel_calls

from ..helpers import DTYPES, assert_isometry
from .test_fast import hard_tensors


@given(
    st.lists(st.integers(1, 4), min_size=4, max_size=4),
    st.sampled_from(DTYPES),
    st.booleans(),
    st.integers(0),
)
def test_the_kernel_and_the_general_code_agree(sizes, dtype, other_order, seed):
    rng, dims = np.random.default_rng(seed), tuple(sizes[:2])
    shape = 3, dims[0] * dims[1], dims[0] + sizes[2] - 1, dims[1] + sizes[3] - 1
    A = gaussian(rng, *shape, real="float" in dtype).astype(dtype)
    r, double = dispatch.random_vector(A, rng), np.finfo(dtype).eps < 1e-10
    assert kernel_calls.fits_kernel(A, dims)
    assert not double or kernel_calls.kernel_unitaries(A, dims, r, True)[1] is None
    ours, general = (
        f(A, dims, r, other_order)
        for f in (dispatch.fast_unitary, dispatch.general_unitary)
    )
    assert ours.dtype == A.dtype
    assert_isometry(ours, 1e-12 if double else 1e-5)
    assert entropy(ours, A, dims) == pytest.approx(
        entropy(general, A, dims), abs=1e-9 if double else 5e-3
    )


def test_degenerate_tensors_go_to_the_general_code(rng):
    A = np.array([gaussian(rng, 4, 2, 2), *hard_tensors(rng, 2, False)[:8]])
    r = dispatch.random_vector(A, rng)
    assert (
        kernel_calls.kernel_unitaries(A, (2, 2), r, True)[1].tolist()
        == [False] + [True] * 8
    )
    expected = dispatch.general_unitary(A[1:], (2, 2), r[1:], False)
    assert np.array_equal(dispatch.fast_unitary(A, (2, 2), r)[1:], expected)


def test_threads_change_nothing(rng, monkeypatch):
    A, found = gaussian(rng, 501, 16, 4, 4), []
    A[-1] = 0
    for threads in 1, 3:
        monkeypatch.setattr(kernel_calls, "_threads", lambda threads=threads: threads)
        found.append(fd.find_disentangler(A, (4, 4), seed=0))
    assert np.array_equal(*found)


SCRIPT = """
import os, sys, numpy as np, quimb_fastdis as fd
assert fd.__file__.startswith(os.getcwd())
assert "quimb_fastdis.arrays.kernel" not in sys.modules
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
from quimb_fastdis.arrays.kernel import fast_unitaries
assert fast_unitaries.stats.cache_path is None and len(fast_unitaries.signatures) == 1
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_with_nowhere_to_cache_and_after_a_fork(tmp_path):
    package = tmp_path / "quimb_fastdis"
    shutil.copytree(
        Path(fd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops even root from making the folder.
    blocked = package / "arrays" / "__pycache__"
    blocked.touch()
    variables = {
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_NUM_THREADS": "2",
    }
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=inherited | variables,
        check=True,
        timeout=200,
    )
