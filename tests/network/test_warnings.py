"""Calls that work, but perhaps not as meant, warn and name a cure that works."""

import re

import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd

from ..helpers import assert_close, dense, refused, spectrum

pytestmark = pytest.mark.filterwarnings("error")
T = qtn.rand_tensor((2, 3, 2, 4, 4), "ijlab", seed=0)


@pytest.mark.parametrize("contract", [False, True])
@pytest.mark.parametrize(
    ("k_inds", "right", "dims"),
    [
        (("i", "j"), "lb", (3, 2)),
        (("i", "j"), "lb", (6, 1)),
        (("i", "j", "l"), "b", (4, 3)),
        ((["i", "j"], ["l"]), "b", (2, 6)),
    ],
)
def test_dims_whose_cut_the_result_lacks(k_inds, right, dims, contract):
    legs = k_inds, "a", list(right)
    options = {"dims": dims, "contract": contract, "method": "polished"}
    tn = qtn.TensorNetwork([T])
    with refused(tn, "out_inds", UserWarning):
        fd.fast_disentangle_(tn, *legs, **options)
    out = fd.fast_disentangle(tn, *legs, out_inds=("x", "y"), **options)
    assert (out.ind_size("x"), out.ind_size("y")) == dims


@pytest.mark.parametrize(
    ("k_inds", "right", "dims"),
    [
        ("ij", "lb", (2, 3)),
        ("ijl", "b", (2, 6)),
        ("ijl", "b", (6, 2)),
        ("a", "b", (2, 2)),
    ],
)
def test_dims_that_cut_between_legs_or_split_one(k_inds, right, dims):
    left = [name for name in T.inds if name not in k_inds + right]
    out = fd.fast_disentangle(T, list(k_inds), left, list(right), dims=dims)
    assert set(out.outer_inds()) == set(T.inds)


@pytest.mark.parametrize("out_inds", [None, ("x", "y")])
@pytest.mark.parametrize("max_bond", [None, 2])
def test_a_split_of_one_tensor(max_bond, out_inds):
    legs = ("i", "j"), "a", ("l", "b")
    options = {"out_inds": out_inds, "seed": 0}
    with pytest.warns(UserWarning, match="neither splits nor truncates") as caught:
        whole = fd.fast_disentangle(
            T, *legs, contract="split", max_bond=max_bond, **options
        )
    t = fd.fast_disentangle(T, *legs, contract=True, **options)
    assert_close(dense(whole), dense(t))
    halves = eval(re.search(r"t\.split\(.*?\)", str(caught[0].message)).group())
    assert halves.num_tensors == 2 and halves.ind_size(*halves.inner_inds()) == (
        max_bond or 8
    )
    left = [sorted(t.inds).index(name) for name in ("a", "x" if out_inds else "i")]
    kept = spectrum(dense(t), left)[:max_bond].sum()
    assert (halves.norm() / t.norm()) ** 2 == pytest.approx(kept)
