"""The charges of TeNPy's sites, against TeNPy's sites without any charges."""

import re
import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.reference import shannon

from ..helpers import assert_close, dense, replay, state

tenpy = pytest.importorskip("tenpy")
pytestmark = pytest.mark.filterwarnings("ignore:.*unit_cell_width")

# A site, the modulus and the operator of each charge, and two states to start from.
SITES = {
    "parity": (lambda: tenpy.SpinSite(1, "parity"), {"Sz": 2}, ["up", "0.0"]),
    "Sz": (lambda: tenpy.SpinSite(1, "Sz"), {"Sz": 99}, ["up", "down"]),
    "bosons": (lambda: tenpy.BosonSite(3, "parity"), {"N": 2}, ["1", "2"]),
    "Hubbard": (tenpy.SpinHalfFermionSite, {"Nu": 99, "Nd": 99}, ["up", "down"]),
}


def random_state(name):
    make, _, start = SITES[name]
    psi = tenpy.MPS.from_product_state([make()] * 4, start * 2, unit_cell_width=4)
    options = {"N_steps": 3, "trunc_params": {"chi_max": 64}}
    tenpy.RandomUnitaryEvolution(psi, options).run()
    return psi


@cache
def total_charges(name):
    """A label for the total charge of each state of four sites without charges."""
    make, operators, _ = SITES[name]
    site, total = make(), 0
    for operator, modulus in operators.items():
        values = site.get_op(operator).to_ndarray().diagonal()[np.argsort(site.perm)]
        sums = values.real.round().astype(int)[np.indices([site.dim] * 4)].sum(0)
        total = 100 * total + sums % modulus
    return total.ravel()


def sector_weights(vector, name):
    """The weight of each total charge."""
    return np.bincount(total_charges(name), abs(vector.ravel()) ** 2)


@pytest.mark.filterwarnings("error:charges")
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", SITES)
def test_auto_keeps_the_state_in_its_sector(name, grouped):
    psi, info = random_state(name), {}
    if grouped:
        psi.group_sites(2)
    before = state(fd.as_mps(psi, info=info))
    out, gates = fd.disentangle_mps(psi, 2, charges="auto", method="fast", seed=0)
    assert_close(state(out), replay(before, gates))
    assert abs(np.vdot(before, state(out))) < 0.99
    for tn in out, fd.disentangle_bond(psi, 0, charges="auto", seed=0)[0]:
        assert sector_weights(state(tn), name) == pytest.approx(
            sector_weights(before, name)
        )

    explicit = {key: info[key] for key in ("charges", "symmetry")}
    same, _ = fd.disentangle_mps(psi, 2, method="fast", seed=0, **explicit)
    assert_close(state(same), state(out))


@pytest.mark.parametrize("name", ["parity", "Hubbard"])
def test_auto_on_a_purification(name):
    from tenpy.networks.purification_mps import PurificationMPS

    if name == "parity":
        model = tenpy.SpinChain({"L": 4, "S": 1, "Jx": 0.3, "conserve": "parity"})
    else:
        model = tenpy.FermiHubbardChain({"L": 4, "U": 4.0})
    psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=4)
    options = {"dt": 0.1, "trunc_params": {"chi_max": 300}}
    tenpy.PurificationTEBD(psi, model, options).run_imaginary(0.3)
    out, _ = fd.disentangle_mps(psi, 2, charges="auto", method="fast", seed=0)
    M = dense(out, out.upper_inds + out.lower_inds).reshape(psi.sites[0].dim ** 4, -1)
    assert abs(M - np.diag(M.diagonal())).max() > 1e-3
    for row in M:  # each physical state is joined to ancillas of one charge
        assert (sector_weights(row, name) > 1e-18).sum() == 1


@pytest.mark.parametrize(
    ("name", "symmetry", "part"),
    [
        ("parity", "Z2", lambda q: q),
        ("Hubbard", "U1U1", lambda q: q),
        ("Hubbard", "U1", lambda q: q[:, 0]),
        ("bosons", "Z4", lambda q: 2 * q[:, 0] + 1),
    ],
)
def test_a_list_in_tenpys_order_warns_and_prints_the_right_one(name, symmetry, part):
    psi = random_state(name)
    given = part(psi.sites[0].leg.to_qflat())
    with pytest.warns(UserWarning, match="TeNPy has sorted") as caught:
        fd.disentangle_mps(psi, 2, charges=given, symmetry=symmetry, seed=0)
    (warning,) = caught
    right = eval(re.search(r"\[.*\]", str(warning.message)).group())
    assert np.array_equal(np.ravel(right), given[np.argsort(psi.sites[0].perm)].ravel())
    with warnings.catch_warnings(action="error"):
        fd.disentangle_mps(psi, 2, charges=right, symmetry=symmetry, seed=0)


def test_auto_without_charges_to_read():
    plain = tenpy.MPS.from_product_state(
        [tenpy.SpinHalfSite(None)] * 2, [0, 1], unit_cell_width=2
    )
    with pytest.warns(UserWarning, match="no conserved charge"):
        fd.disentangle_mps(plain, 1, charges="auto")
    with pytest.raises(ValueError, match="'Z2', not 'Z3'"):
        fd.disentangle_mps(random_state("parity"), 1, charges="auto", symmetry="Z3")
    psi = qtn.MPS_rand_state(2, 2, seed=0)
    with pytest.raises(ValueError, match="needs a TeNPy state"):
        fd.disentangle_bond(psi, 0, charges="auto")
    with pytest.raises(ValueError, match="needs a TeNPy state"):
        fd.fast_disentangle(psi, psi.site_inds, (), (), charges="auto")


@pytest.mark.parametrize("groups", [[2], [3], [2, 2]])
@pytest.mark.parametrize(
    "make",
    [
        lambda: tenpy.SpinHalfHoleSite("N", "Sz"),
        lambda: tenpy.SpinSite(1, "parity"),
        lambda: tenpy.SpinHalfSite("Sz"),
    ],
)
def test_a_grouped_purification_keeps_the_order_of_its_ancillas(make, groups):
    from tenpy.networks.purification_mps import PurificationMPS

    psi = PurificationMPS.from_infiniteT([make()] * 4, unit_cell_width=4)
    size = psi.sites[0].dim ** 4
    for count in groups:
        psi.group_sites(count)
    assert_close(np.asarray(fd.as_mps(psi).to_dense()), np.eye(size) / size**0.5)


def test_independent_charges_of_a_grouped_site_give_no_warning():
    site = tenpy.GroupedSite([tenpy.FermionSite("N")] * 2, charges="independent")
    psi, info = tenpy.MPS.from_product_state([site] * 2, [1, 2], unit_cell_width=2), {}
    fd.as_mps(psi, info=info)
    assert info["charges"][0] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    with warnings.catch_warnings(action="error"):
        fd.disentangle_mps(psi, 1, charges="auto", seed=0)
        fd.disentangle_mps(psi, 1, charges=info["charges"], symmetry="U1U1", seed=0)


def test_fermions_are_read_as_jordan_wigner_spins():
    length = 12
    hopping = -np.eye(length, k=1) - np.eye(length, k=-1)
    orbitals = np.linalg.eigh(hopping)[1][:, : length // 2]
    slater = np.zeros([2] * length)
    for filled in combinations(range(length), length // 2):
        occupations = tuple(int(n in filled) for n in range(length))
        slater[occupations] = np.linalg.det(orbitals[list(filled)])
    site = tenpy.FermionSite("N")
    labels = [f"p{n}" for n in range(length)]
    full = tenpy.Array.from_ndarray(slater, [site.leg] * length, labels=labels)
    psi = fd.as_mps(tenpy.MPS.from_full([site] * length, full, unit_cell_width=length))

    def of_fermions(sites):
        filling = np.linalg.eigvalsh(orbitals[sites] @ orbitals[sites].T)
        return shannon(filling) + shannon(1 - filling)

    def of_spins(sites):
        return fd.entanglement_entropy(psi, [psi.site_ind(n) for n in sites])

    assert of_spins([5, 6, 7]) == pytest.approx(of_fermions([5, 6, 7]))
    assert of_fermions([5, 7]) == pytest.approx(2 * np.log(2))
    assert of_spins([5, 7]) == pytest.approx(1.20, abs=0.01)


def test_the_measures_name_as_mps():
    with pytest.raises(TypeError, match="as_mps"):
        fd.entanglement_entropy(random_state("Sz"), "k0")
