import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd

from ..helpers import random_mps, spectrum, state


@pytest.mark.parametrize("left", [[0], [0, 1, 2], [1, 4], [], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_spectrum_against_the_dense_vector(rng, left, scale):
    psi = random_mps(rng, [2, 3, 2, 3, 2])
    expected = spectrum(state(psi), left)
    psi.apply_to_arrays(lambda x: x * scale)
    p = fd.entanglement_spectrum(psi, map(psi.site_ind, left))
    assert p == pytest.approx(expected[: len(p)], abs=1e-13)
    assert p.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [
        (0, np.log(3)),
        (0.5, 2 * np.log(1 + 0.5**0.5)),
        (1, 1.5 * np.log(2)),
        (1 + 1e-12, 1.5 * np.log(2)),
        (2, -np.log(0.375)),
        (5000, np.log(2) * 5000 / 4999),
        (np.inf, np.log(2)),
    ],
)
def test_renyi_entropies_in_nats(alpha, expected):
    t = qtn.Tensor(np.diag(np.sqrt([2, 1, 1, 0])), "ab")
    assert fd.entanglement_entropy(t, "a", alpha) == pytest.approx(expected)


def test_it_is_quimbs_entropy_in_other_units():
    psi = qtn.MPS_rand_state(60, 8, seed=0)
    ours = fd.entanglement_entropy(psi, psi.site_inds[:30])
    assert ours == pytest.approx(psi.entropy(30) * np.log(2))


def test_wrong_calls(rng):
    psi = random_mps(rng, [2] * 3)
    for arguments, match in [
        ((psi, "nope"), "unknown"),
        ((psi, psi.bond(0, 1)), "outer legs"),
        ((psi, "k0", -1), "alpha"),
        ((qtn.Tensor(np.zeros((2, 2)), "ab"), "a"), "zero"),
        ((qtn.Tensor(np.full((2, 2), np.nan), "ab"), "a"), "NaN"),
    ]:
        with pytest.raises(ValueError, match=match):
            fd.entanglement_entropy(*arguments)
    with pytest.raises(TypeError, match="find_disentangler"):
        fd.entanglement_spectrum(np.eye(2), "a")
