"""``dims`` that the result would not show are refused, with a cure that works."""

import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd

from ..helpers import refused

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
    with refused(tn, "out_inds"):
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
