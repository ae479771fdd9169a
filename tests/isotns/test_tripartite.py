import re
from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar

from ..helpers import (
    assert_close,
    assert_isometric_in,
    dense,
    may_warn,
    planted,
    refused,
)


@given(
    st.lists(st.integers(1, 5), min_size=4, max_size=4), st.booleans(), st.integers(0)
)
@may_warn("The . states of iso_inds")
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


def with_values(rng, values):
    """A tensor whose leg n has these singular values."""
    M = haar(rng, len(values)) * values @ haar(rng, 36)[: len(values)]
    return qtn.Tensor(M.reshape(-1, 6, 6), "nab")


@pytest.mark.parametrize(
    ("options", "dims", "kept"),
    [
        ({}, (8, 4), 32),
        ({"cutoff": 1e-8}, (8, 4), 32),
        ({"iso_cutoff": 1e-8}, (4, 4), 16),
        ({"iso_cutoff": 1e-8, "dims": (6, 6)}, (4, 4), 16),
        ({"iso_cutoff": 1e-8, "dims": (2, 40)}, (2, 8), 16),
        ({"iso_cutoff": 1e-8, "dims": (3, 3)}, (3, 3), 9),
        ({"iso_cutoff": 0.45}, (3, 3), 9),
        ({"iso_cutoff": 0, "dims": (9, 9)}, (8, 4), 32),
    ],
)
def test_the_isometry_drops_light_states(rng, options, dims, kept):
    values, info = np.where(np.arange(32) < 16, 1, 1e-6), {}
    t = with_values(rng, values)
    tn = fd.split_tripartite(
        t, "n", "a", "b", method="fast", seed=0, info=info, **options
    )
    expected = (values[kept:] ** 2).sum() / (values @ values)
    assert info["dims"] == dims
    assert info["discarded"] == pytest.approx(
        expected, abs=options.get("cutoff", 1e-14)
    )
    error = np.linalg.norm(dense(tn) - dense(t)) ** 2 / (values @ values)
    assert error == pytest.approx(info["discarded"], abs=1e-14)


@pytest.mark.parametrize(("size", "cure"), [(17, (4, 4)), (7, (3, 2)), (26, (5, 5))])
def test_a_leg_that_does_not_factor_warns_and_names_the_cure(rng, size, cure):
    t, info = with_values(rng, 0.8 ** np.arange(size)), {}
    split = partial(
        fd.split_tripartite, t, "n", "a", "b", method="fast", seed=0, info=info
    )
    with pytest.warns(UserWarning, match=re.escape(f"iso_cutoff or with dims={cure}")):
        split()
    split(dims=cure)
    split(iso_cutoff=1.01 * info["discarded"])
    assert info["dims"] == cure
    split(dims=(size, 1), iso_cutoff=0)  # the user has asked for it
    with pytest.raises(ValueError, match="iso_cutoff"):
        split(iso_cutoff=1)


def test_the_refusal_of_dims_names_the_cure(rng):
    t = with_values(rng, np.ones(17))
    with pytest.raises(ValueError, match=r"split_tripartite.*pad k with zeros"):
        fd.find_disentangler(t.data, (4, 4))
    with pytest.raises(ValueError, match=r"split_tripartite.*pad k with zeros"):
        fd.fast_disentangle(t, "n", "a", "b", dims=(4, 4))


@pytest.mark.parametrize(
    ("shape", "dims"), [((16, 2, 3), (3, 2)), ((30, 3, 4), (4, 3))]
)
def test_the_first_of_two_unequal_bonds_is_the_larger(shape, dims):
    t, info = qtn.rand_tensor(shape, "nab", seed=0), {}
    fd.split_tripartite(t, "n", "a", "b", method="fast", seed=0, info=info)
    assert info["dims"] == dims
