"""Splits whose two tensors have branches, beside gauges or a loop."""

import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import quimb_fastdis as fd
from benchmarks.reference import gaussian, infidelity

from ..helpers import dense, host


def network(rng, *legs):
    """One tensor for each string of one-letter legs."""
    return qtn.TensorNetwork(
        [qtn.Tensor(gaussian(rng, *[3] * len(x)), x) for x in legs]
    )


@pytest.mark.parametrize("spectators", [(), ("p",)])
@pytest.mark.parametrize("method", ["identity", "polished", "auto"])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_gauges_on_a_branchs_outer_legs_count(
    rng, has_gradient, method, spectators
):
    tn = network(rng, "apx", "xim", "mjy", "yqb")
    if has_gradient:  # the split then reduces the branches itself
        tn.apply_to_arrays(lambda x: torch.tensor(x, requires_grad=True))
    gauges = {name: np.array([1, 0.2, 0.01]) for name in "apqb"}
    left = [name for name in "ap" if name not in spectators]
    info = {}
    call = {"method": method, "gauges": gauges, "contract": "split", "seed": 0}
    call["spectator_inds"] = spectators

    def whole(result):
        tensors = [qtn.Tensor(host(t.data), t.inds) for t in result]
        for name, vector in gauges.items():
            holders = [t for t in tensors if name in t.inds]
            if holders:
                holders[0].multiply_index_diagonal_(name, host(vector))
        return dense(qtn.TensorNetwork(tensors), "apijqb").reshape(27, 27)

    cut = fd.fast_disentangle(
        tn, ("i", "j"), left, ("q", "b"), max_bond=2, info=info, **call
    )
    gate = host(info["unitary"]).reshape(9, 9)
    gated = np.einsum("kl,alb->akb", gate, whole(tn).reshape(9, 9, 9)).reshape(27, 27)
    weights = np.linalg.svd(gated, compute_uv=False) ** 2
    least = weights[2:].sum() / weights.sum()
    assert infidelity(whole(cut), gated) == pytest.approx(least)
    assert info["discarded"] == pytest.approx(least)


LOOP_AND_BRANCH = "xuim", "mjv", "upw", "wqv", "xa"


def test_one_loop_among_the_branches_gives_a_warning(rng):
    tn = network(rng, *LOOP_AND_BRANCH)
    with pytest.warns(UserWarning, match="lies on a loop"):
        fd.fast_disentangle(
            tn,
            ("i", "j"),
            ("a", "p"),
            "q",
            contract="split",
            max_bond=2,
            environment=False,
            seed=0,
        )


def test_one_loop_among_the_branches_counts_in_the_loss(rng):
    tn, info = network(rng, *LOOP_AND_BRANCH), {}
    cut = fd.fast_disentangle(
        tn, ("i", "j"), ("x", "u"), "v", contract="split", max_bond=2, seed=0, info=info
    )
    gated = info["unitary"].reshape(9, 9) @ dense(tn, "ijapq").reshape(9, -1)
    assert info["discarded"] == pytest.approx(infidelity(dense(cut, "ijapq"), gated))
