import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import Z, ising_2d
from benchmarks.reference import haar

from ..helpers import assert_close, dense, refused, state, unchanged

QUIET = {"progbar": False, "compute_energy_final": False}


def with_gauges(rng):
    su = qtn.SimpleUpdate(qtn.PEPS.rand(2, 3, 2, seed=0), ising_2d(2, 3), **QUIET)
    su.evolve(2, 0.1)
    return su.get_state(absorb_gauges=False)


def on_a_graph(rng):
    edges = qtn.edges_2d_square(2, 3)
    ham = qtn.LocalHamGen(dict.fromkeys(edges, np.kron(Z, Z)))
    su = qtn.SimpleUpdateGen(qtn.TN_from_edges_rand(edges, 2, 2, seed=0), ham, **QUIET)
    su.evolve(1, 0.1)
    return su.state


def with_gates(rng):
    peps = qtn.PEPS.rand(2, 3, 2, seed=0)
    for where in [(0, 1), (0, 0)], [(0, 1), (1, 1)], [(1, 1)], [(1, 1), (1, 2)]:
        peps.gate_(haar(rng, 2 ** len(where)), where)
    return peps


@pytest.mark.parametrize("make", [with_gauges, on_a_graph, with_gates])
def test_a_lattice_is_taken_or_its_error_converts_it(rng, make):
    peps = make(rng)
    expected = dense(peps, [peps.site_ind((x, y)) for x in range(2) for y in range(3)])
    with unchanged(peps), pytest.raises(ValueError, match="Convert it first") as error:
        fd.peps_to_isotns_(peps)
    scope = {"fd": fd, "peps": peps}
    exec(str(error.value).partition("first: ")[2], scope)
    assert_close(state(fd.peps_to_isotns_(scope["peps"], method="fast")), expected)
    with unchanged(peps):
        assert_close(state(fd.peps_to_isotns(peps, method="fast")), expected)


def test_what_is_no_square_lattice_is_refused(rng):
    far = qtn.PEPS.rand(2, 3, 2, seed=0).gate(haar(rng, 4), [(0, 0), (1, 2)])
    with refused(far, "not a square lattice"):
        fd.peps_to_isotns(far)
    with pytest.raises(TypeError, match="PEPS"):
        fd.peps_to_isotns(qtn.MPS_rand_state(4, 2))


@given(st.integers(0, 5), st.booleans(), st.integers(0))
def test_each_site_gets_its_own_leg_after_any_lazy_gates(count, merged, seed):
    rng, peps = np.random.default_rng(seed), qtn.PEPS.rand(2, 3, 2, seed=0)
    bonds = list(peps.gen_bond_coos())
    for n in range(count):
        where = bonds[rng.integers(len(bonds))][:: rng.choice([1, -1])]
        how = [False, "split-gate", "auto-split-gate"][rng.integers(3)]
        peps.gate_(haar(rng, 4), where, contract=True if merged and not n else how)
    out = fd.as_peps(peps)
    assert_close(dense(out), dense(peps))
    for site in out.sites:
        assert out.site_ind(site) in out[site].inds
        assert out[site].ndim == (4 if site[1] == 1 else 3)


def test_gates_that_were_split_with_a_swap(rng):
    peps = qtn.PEPS.rand(2, 3, 2, seed=0)
    peps.gate_(haar(rng, 4), [(0, 0), (0, 1)], contract="swap-split-gate")
    peps.gate_(haar(rng, 4), [(0, 1), (0, 2)], contract="swap-split-gate")
    assert_close(dense(fd.peps_to_isotns(peps, method="fast")), dense(peps))


@pytest.mark.parametrize("call", [fd.as_peps, fd.peps_to_isotns])
def test_many_lazy_gates_are_refused_before_they_are_contracted(rng, call):
    peps = qtn.PEPS.rand(2, 2, 2, seed=0)
    for where in list(peps.gen_bond_coos()) * 12:
        peps.gate_(haar(rng, 4), where)
    with refused(peps, "With its gates.*max_size=1000"):
        call(peps, max_size=1000)


def numbered_lattice():
    """Two rows of three sites, numbered along the rows."""
    edges = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
    return qtn.TN_from_edges_rand(edges, 2, phys_dim=2, seed=0)


@pytest.mark.parametrize("pair", [list, np.array, lambda x: np.array(x, float)])
def test_places_of_any_type(pair):
    tn = numbered_lattice()
    peps = fd.as_peps(tn, coordinates={n: pair(divmod(n, 3)) for n in range(6)})
    assert_close(state(peps), state(tn))


@pytest.mark.parametrize(
    ("place", "match"),
    [
        (lambda n: divmod(n, 2), "not neighbours"),
        (lambda n: n, "pairs of integers"),
        (lambda n: (0.5, n), "pairs of integers"),
        (lambda n: "ab", "pairs of integers"),
        (lambda n: (0, 0, n), "pairs of integers"),
    ],
)
def test_wrong_places(place, match):
    with pytest.raises(ValueError, match=match):
        fd.as_peps(numbered_lattice(), coordinates={n: place(n) for n in range(6)})


def test_places_that_make_the_lattice_periodic_warn():
    places = {n: (n // 3, (n + 1) % 3) for n in range(6)}
    with pytest.warns(UserWarning, match="periodic"):
        fd.as_peps(numbered_lattice(), coordinates=places)
