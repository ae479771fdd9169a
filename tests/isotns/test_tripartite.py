import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import gaussian

from ..helpers import assert_close, assert_isometric_in, dense, planted, refused


@given(
    st.lists(st.integers(1, 5), min_size=4, max_size=4), st.booleans(), st.integers(0)
)
def test_without_limits_it_is_exact(shape, real, seed):
    t = qtn.Tensor(
        gaussian(np.random.default_rng(seed), *shape, real=real), "paqb", "T"
    )
    tn = fd.split_tripartite(t, ("p", "q"), "a", "b", method="polished", seed=seed)
    assert_close(dense(tn), dense(t))
    assert {x.dtype for x in tn.select("T")} == {t.dtype}
    for tag in "ISO", "RIGHT":
        assert_isometric_in(tn[tag], tn[tag].left_inds)


@pytest.mark.parametrize("dims", [(2, 3), (3, 4), (1, 5), (4, 4)])
def test_the_reported_loss_is_the_true_one(rng, dims):
    t, info = qtn.Tensor(1e30 * gaussian(rng, 16, 3, 4), "nab"), {}
    tn = fd.split_tripartite(t, "n", "a", "b", dims=dims, max_bond=2, info=info)
    error = np.linalg.norm(dense(tn) - dense(t)) ** 2 / t.norm() ** 2
    assert info["discarded"] == pytest.approx(error)
    sizes = [
        qtn.bonds_size(tn[x], tn[y])
        for x, y in [("ISO", "LEFT"), ("ISO", "RIGHT"), ("LEFT", "RIGHT")]
    ]
    assert sizes == [*dims, 2]
    assert_isometric_in(tn["ISO"], ["n"])


def test_a_planted_small_bond_is_found(rng):
    t = qtn.Tensor(planted(*(gaussian(rng, n, n) for n in (3, 2, 2)), rng)[0], "nab")
    ours, plain = (
        fd.split_tripartite(
            t, "n", "a", "b", dims=(3, 2), max_bond=2, seed=0, **options
        )
        for options in ({}, {"method": "identity"})
    )
    assert_close(dense(ours), dense(t), 1e-7)
    assert np.linalg.norm(dense(plain) - dense(t)) > 0.05 * t.norm()


def test_empty_groups_and_a_zero_tensor(rng):
    for data in gaussian(rng, 4, 3), np.zeros((4, 3)):
        t = qtn.Tensor(data, "na")
        for groups in ("n", "a", ()), ((), "n", "a"), (("n", "a"), (), ()):
            assert_close(dense(fd.split_tripartite(t, *groups)), dense(t))


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"dims": (3, 2)}, "6.*4"),
        ({"right_inds": ()}, "Left over: 'b'"),
        ({"right_inds": ("a", "b")}, "repeated"),
        ({"max_bond": 0}, "max_bond"),
        ({"cutoff": 1}, "cutoff"),
    ],
)
def test_wrong_calls(rng, arguments, match):
    t = qtn.Tensor(gaussian(rng, 4, 3, 3), "nab")
    with refused(t, match):
        fd.split_tripartite(t, "n", "a", **{"right_inds": "b"} | arguments)


@pytest.mark.parametrize("tag", ["ISO", "LEFT", "RIGHT"])
def test_a_result_can_be_split_again(tag):
    t = fd.split_tripartite(qtn.rand_tensor((4, 4, 4), "nab", "T"), *"nab")[tag]
    again = fd.split_tripartite(t, *t.inds)
    assert [list(x.tags) for x in again] == [
        ["T", "ISO"],
        ["T", "LEFT"],
        ["T", "RIGHT"],
    ]
