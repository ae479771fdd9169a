"""A state of definite charge keeps it, and fermions keep their signs."""

from functools import cache, partial, reduce
from itertools import combinations

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr
import tenpy
from scipy.sparse.linalg import eigsh

import quimb_fastdis as fd
from benchmarks.models import (
    HUBBARD_CHARGES,
    annihilators,
    conserving_ground_state,
    legs_of,
)
from benchmarks.reference import infidelity, shannon

from ..helpers import (
    GPUS,
    assert_close,
    convert,
    refused,
    regauged,
    replay,
    spectrum,
    state,
)


def leak(amplitudes, charges, moduli=0):
    """The weight outside the heaviest sector."""
    table = np.reshape(charges, (len(charges), -1))
    totals = table[np.indices(amplitudes.shape)].sum(0).reshape(amplitudes.size, -1)
    _, sectors = np.unique(
        totals % moduli if moduli else totals, axis=0, return_inverse=True
    )
    weights = np.bincount(sectors.ravel(), abs(amplitudes.ravel()) ** 2)
    return np.sort(weights)[:-1].sum() / weights.sum()


def rainbow():
    """Nested singlets, whose multiplets the middle sites cannot tell apart."""
    singlet = np.array([[0.0, 1], [-1, 0]])
    return np.einsum("ah,bg,cf,de->abcdefgh", *[singlet] * 4)


STATES = {
    "Heisenberg": lambda: (conserving_ground_state("XXZ", 1.0), [1, -1], "U1"),
    "parity": lambda: (conserving_ground_state("XXZ", 0.5), [0, 1], "Z2"),
    "Hubbard": lambda: (
        conserving_ground_state("Hubbard", 4.0),
        HUBBARD_CHARGES,
        "U1U1",
    ),
    "rainbow": lambda: (rainbow(), [1, -1], "U1"),
}


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", STATES)
def test_a_truncation_keeps_the_sector(rng, name, real):
    amplitudes, charges, symmetry = STATES[name]()
    psi = fd.as_mps(amplitudes, dims=len(charges))
    psi = regauged(psi if real else psi.astype("complex128"), rng)
    outside = partial(leak, charges=charges, moduli=2 * (symmetry == "Z2"))
    options = {"charges": charges, "symmetry": symmetry, "seed": 0}
    for max_bond, method in (
        (1, "identity"),
        (2, "auto"),
        (3, "identity"),
        (5, "polished"),
    ):
        info = {}
        options |= {"max_bond": max_bond, "method": method, "info": info}
        for i in psi.L // 2 - 1, psi.L // 2:
            out, gate = fd.disentangle_bond(psi, i, **options)
            exact = replay(amplitudes, [(gate, (i, i + 1))])
            best = spectrum(exact, range(i + 1))[max_bond:].sum()
            assert outside(state(out)) < 1e-12
            assert [infidelity(state(out), exact), info["discarded"]] == pytest.approx(
                [best] * 2, rel=1e-4, abs=1e-12
            )
            if name != "rainbow":
                out = fd.fast_disentangle(
                    psi, *legs_of(psi, i, i + 1), contract="split", **options
                )
                assert outside(state(out)) < 1e-12
        out, _ = fd.disentangle_mps(psi, 3, layout="sweep", **options)
        assert outside(state(out)) < 1e-12


@pytest.mark.parametrize("backend", ["torch", "guard", *GPUS])
def test_the_sector_on_other_backends(backend):
    psi = convert(fd.as_mps(conserving_ground_state("XXZ", 1.0)), backend)
    out, _ = fd.disentangle_bond(psi, 5, max_bond=2, charges=[1, -1], seed=0)
    assert leak(state(out), [1, -1]) < 1e-12


MODELS = {
    "Sz": ("XXZChain", {"L": 6}, ["up", "down"]),
    "spin site": (
        "SpinChain",
        {"L": 6, "conserve": "Sz", "hz": 0.3},
        ["up", "up", "down"],
    ),
    "spin parity": (
        "SpinChain",
        {"L": 6, "conserve": "parity", "Jx": 2},
        ["up", "up", "down"],
    ),
    "N": ("FermionChain", {"L": 6, "conserve": "N"}, ["full", "empty"]),
    "parity": (
        "FermionChain",
        {"L": 6, "conserve": "parity"},
        ["full", "full", "empty"],
    ),
    "nothing": ("FermionChain", {"L": 6, "conserve": None}, ["full", "empty"]),
    "N, Sz": ("FermiHubbardChain", {"L": 4, "U": 2}, ["up", "full", "empty", "up"]),
    "spinful N": (
        "FermiHubbardChain",
        {"L": 4, "cons_Sz": None},
        ["up", "full", "empty", "up"],
    ),
    "spinful parity": (
        "FermiHubbardChain",
        {"L": 4, "cons_N": "parity", "cons_Sz": None},
        ["up", "full", "down", "up"],
    ),
}


@cache
def evolved(name):
    kind, options, pattern = MODELS[name]
    model = getattr(tenpy, kind)(options | {"bc_MPS": "finite"})
    sites = model.lat.mps_sites()
    psi = tenpy.MPS.from_product_state(
        sites, (pattern * 6)[: len(sites)], unit_cell_width=len(sites)
    )
    tenpy.TEBDEngine(psi, model, {"dt": 0.2, "N_steps": 5, "trunc_params": {}}).run()
    return psi


@pytest.mark.parametrize(
    ("name", "charges", "moduli"),
    [
        ("Sz", [1, -1], 0),
        ("parity", [0, 1], 2),
        ("nothing", [0, 1], 2),
        ("N, Sz", [0, 1, -1, 0], 0),
    ],
)
def test_a_tenpy_state_keeps_its_charges_by_default(name, charges, moduli):
    psi = evolved(name)
    for out in (
        fd.disentangle_mps(psi, 3, seed=0)[0],
        fd.disentangle_mps(psi, 3, max_bond=2, seed=0)[0],
        fd.disentangle_bond(psi, 1, seed=0)[0],
        fd.shrink_mps(psi, max_bond=2)[0],
        fd.as_mps(psi, max_bond=3),
        fd.apply_gates(psi, [], max_bond=3),
    ):
        assert leak(state(out), charges, moduli) < 1e-12
    free, _ = fd.disentangle_mps(fd.as_mps(psi), 3, seed=0)
    assert leak(state(free), charges, moduli) > 1e-4
    with pytest.raises(ValueError, match="as_mps"):
        fd.compress_mps(psi, 2, 1)


def expectation(psi, term, where):
    return complex(psi.local_expectation_exact(term, where, optimize="greedy"))


@pytest.mark.parametrize("name", ["Sz", "spin site", "spin parity"])
def test_symmrays_spin_operators_are_right(name):
    original, info = evolved(name), {}
    psi = fd.as_mps(original, block_sparse=True, info=info)
    assert info["charges"][0] == [0, 1]
    (term,) = sr.ham_heisenberg_from_edges(info["symmetry"], [(1, 3)]).values()
    pairs = ("Sz", "Sz", 1), ("Sp", "Sm", 0.5), ("Sm", "Sp", 0.5)
    expected = sum(
        c * original.expectation_value_term([(a, 1), (b, 3)]) for a, b, c in pairs
    )
    assert expectation(psi, term, (1, 3)) == pytest.approx(expected)
    (field,) = sr.ham_heisenberg_from_edges(
        info["symmetry"], [(0, 1)], j=0, b=1
    ).values()
    magnetisation = original.expectation_value("Sz")[:2].sum()
    assert expectation(psi, field, (0, 1)) == pytest.approx(-magnetisation)


@pytest.mark.parametrize(
    "name", ["N", "parity", "N, Sz", "spinful N", "spinful parity"]
)
def test_symmrays_fermionic_operators_are_right(name):
    original, info = evolved(name), {}
    psi = fd.as_mps(original, block_sparse=True, info=info)
    symmetry, is_spinless = info["symmetry"], original.sites[0].dim == 2
    for i, j in combinations(range(original.L), 2):
        if is_spinless:
            term = sr.fermi_hubbard_spinless_local_array(symmetry, t=-1, V=0)
        else:
            term = sr.fermi_hubbard_local_array(symmetry, t=-1, U=0)
        hops = [("Cd", "C")] if is_spinless else [("Cdu", "Cu"), ("Cdd", "Cd")]
        forth = sum(original.expectation_value_term([(a, i), (b, j)]) for a, b in hops)
        assert expectation(psi, term, (i, j)) == pytest.approx(
            2 * forth.real, abs=1e-10
        )
    if not is_spinless:
        spin = sr.fermi_spin_operator_local_array(symmetry)
        assert expectation(psi, spin, (0,)) == pytest.approx(
            original.expectation_value("Sz")[0]
        )
    dense = fd.as_mps(original)
    out, _ = fd.disentangle_mps(
        dense, 2, charges=info["charges"], symmetry=symmetry, seed=0
    )
    assert leak(state(out), [0, 1] if is_spinless else [0, 1, 1, 0], 2) < 1e-20


def test_a_pairing_term_has_its_sign():
    site = tenpy.FermionSite("parity")
    start = ["full"] + 4 * ["empty"]
    original = tenpy.MPS.from_product_state([site] * 5, start, unit_cell_width=5)
    options = {"N_steps": 3, "trunc_params": {"chi_max": 20}}
    tenpy.RandomUnitaryEvolution(original, options).run()
    psi = fd.as_mps(original, block_sparse=True)
    a, b = sr.FermionicOperator("a"), sr.FermionicOperator("b")
    bases = [[(), (a.dag,)], [(), (b.dag,)]]
    term = sr.build_local_fermionic_array(
        [(1, (a.dag, b.dag))], bases, "Z2", index_maps=[[0, 1]] * 2
    )
    for i, j in combinations(range(5), 2):
        expected = original.expectation_value_term([("Cd", i), ("Cd", j)])
        assert expectation(psi, term, (i, j)) == pytest.approx(expected)


def hopping_chain(length):
    return tenpy.FermionChain(
        {"L": length, "V": 0, "conserve": "N", "bc_MPS": "finite"}
    )


def test_distant_sites_have_the_fermions_entropy():
    model = hopping_chain(8)
    psi = tenpy.MPS.from_product_state(
        model.lat.mps_sites(), ["full", "empty"] * 4, unit_cell_width=8
    )
    tenpy.TwoSiteDMRGEngine(psi, model, {"trunc_params": {"chi_max": 16}}).run()
    orbitals = np.linalg.eigh(-np.eye(8, k=1) - np.eye(8, k=-1))[1][[2, 4], :4]
    n = np.linalg.eigvalsh(orbitals @ orbitals.T)
    found = fd.entanglement_entropy(fd.as_mps(psi, block_sparse=True), ["k2", "k4"])
    assert found == pytest.approx(shannon(np.concatenate([n, 1 - n])), abs=1e-6)


def test_a_purification_of_fermions():
    model = hopping_chain(4)
    psi = tenpy.PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=4)
    tenpy.PurificationTEBD(psi, model, {"dt": 0.1, "trunc_params": {}}).run_imaginary(
        1.0
    )
    M = fd.as_mps(psi, block_sparse=True)
    correlations = psi.correlation_function("Cd", "C")
    term = sr.fermi_hubbard_spinless_local_array("U1", t=-1, V=0)
    for i, j in combinations(range(4), 2):
        ket = reduce(lambda a, b: a @ b, M.gate_inds(term, (f"k{i}", f"k{j}")).tensors)
        plain = reduce(lambda a, b: a @ b, M.tensors)
        bra = qtn.Tensor(plain.data.conj(phase_dual=True), plain.inds)
        found = bra @ ket / plain.norm() ** 2
        assert found == pytest.approx(2 * correlations[i, j], abs=1e-10)


def fermionic_ground_state(hopping, repulsion):
    """Half filled, with one mode on each site, from the Hamiltonian's integrals."""
    c = annihilators(len(hopping))
    n = [x.T @ x for x in c]
    H = sum(
        hopping[i, j] * c[i].T @ c[j] + repulsion[i, j] * n[i] @ n[j]
        for i, j in np.ndindex(hopping.shape)
    )
    filled = np.flatnonzero(sum(n).diagonal() == len(c) // 2)
    vector = np.zeros(2 ** len(c))
    vector[filled] = eigsh(H[filled][:, filled], 1, which="SA", v0=np.cos(filled))[1][
        :, 0
    ]
    return vector.reshape([2] * len(c))


@pytest.mark.parametrize("modes", [1, 2])
def test_fermionic_swaps_permute_the_integrals(rng, modes):
    chain = np.diag(rng.uniform(0.5, 1.5, 9), 1)
    integrals = -chain - chain.T, 0.3 * (chain + chain.T)

    def in_order(sites):
        order = (modes * np.array(sites)[:, None] + np.arange(modes)).ravel()
        return fermionic_ground_state(*(x[np.ix_(order, order)] for x in integrals))

    shuffle, info = rng.permutation(10 // modes), {}
    psi = fd.as_mps(in_order(shuffle), dims=2**modes)
    parities = [0, 1, 1, 0][: 2**modes]
    phi, gates = fd.shrink_mps(psi, fidelity=1 - 1e-6, parities=parities, info=info)
    assert infidelity(state(phi), in_order(shuffle[info["order"]])) < 1.01e-6
    assert infidelity(state(phi), replay(state(psi), gates)) < 1.01e-6
    own = {}
    fd.shrink_mps(
        fd.as_mps(in_order(range(10 // modes)), dims=2**modes),
        fidelity=1 - 1e-6,
        parities=parities,
        info=own,
    )
    assert info["size"] <= own["plain_size"] < info["plain_size"] / 1.5


def test_tenpys_fermions_are_swapped_with_their_signs(rng):
    chain, shuffle = -np.eye(8, k=1) - np.eye(8, k=-1), rng.permutation(8)

    def in_order(order):
        return fermionic_ground_state(chain[np.ix_(order, order)], 0 * chain)

    site, info = tenpy.FermionSite("N"), {}
    labels = [f"p{i}" for i in range(8)]
    full = tenpy.Array.from_ndarray(in_order(shuffle), [site.leg] * 8, labels=labels)
    psi = tenpy.MPS.from_full([site] * 8, full, unit_cell_width=8)
    phi, _ = fd.shrink_mps(psi, fidelity=1 - 1e-4, info=info)
    assert infidelity(state(phi), in_order(shuffle[info["order"]])) < 1.01e-4
    assert info["size"] < info["plain_size"] and leak(state(phi), [0, 1]) < 1e-12
    assert_close(state(fd.as_mps(psi)), in_order(shuffle))


def test_wrong_parities():
    psi = qtn.MPS_rand_state(4, 2, seed=0)
    for parities, match in (
        ([1, -1], "only 0"),
        ([0, 1, 1], "parities has 3"),
        ({0: [0, 1]}, "parities has no"),
    ):
        with refused(psi, match):
            fd.shrink_mps_(psi, parities=parities)
    with pytest.raises(ValueError, match="Leave out parities"):
        fd.shrink_mps(sr.MPS_fermionic_rand("Z2", 4, 2, seed=0), parities=[0, 1])
