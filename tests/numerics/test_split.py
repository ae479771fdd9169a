import numpy as np
import pytest

from benchmarks.reference import haar
from quimb_fastdis.numerics import split
from quimb_fastdis.numerics.split import Truncation, split_with_values

from ..helpers import GPUS, assert_isometry, convert, host

SPECTRA = {
    "flat": np.linspace(1, 0.1, 80),
    "barely flat": np.geomspace(1, 1e-6, 80),
    "steep": np.geomspace(1, 1e-22, 80),
    "of low rank": np.linspace(1, 0.1, 80) * (np.arange(80) < 39),
}


@pytest.mark.parametrize("backend", ["numpy", "torch", "guard", *GPUS])
@pytest.mark.parametrize("max_bond", [39, None])
@pytest.mark.parametrize("name", SPECTRA)
def test_expecting_a_flat_spectrum_costs_no_accuracy(rng, name, max_bond, backend):
    s, U, V = SPECTRA[name], haar(rng, 80), haar(rng, 90)[:80]
    M = convert((U * s) @ V, backend)
    Q, rest, values = map(host, split_with_values(M, Truncation(max_bond), True))
    n = len(rest)
    assert n == len(split_with_values(M, Truncation(max_bond))[1])
    assert_isometry(Q)
    assert abs(Q @ rest - (U * s)[:, :n] @ V[:n]).max() < 1e-12
    assert values[n:] @ values[n:] == pytest.approx(s[n:] @ s[n:], rel=1e-8, abs=1e-27)


@pytest.mark.parametrize(("name", "svds"), [("flat", 0), ("steep", 1)])
def test_only_a_flat_spectrum_skips_the_svd(rng, monkeypatch, name, svds):
    calls, svd = [], split.svd
    monkeypatch.setattr(split, "svd", lambda M: calls.append(M) or svd(M))
    split_with_values(
        (haar(rng, 80) * SPECTRA[name]) @ haar(rng, 80), Truncation(39), True
    )
    assert len(calls) == svds
