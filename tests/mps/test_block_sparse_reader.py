"""TeNPy's states as symmray's arrays, against the dense reader and TeNPy itself."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd

from ..helpers import assert_close, dense, replay, state

tenpy = pytest.importorskip("tenpy")
symmray = pytest.importorskip("symmray")

SITES = {
    "U1": (lambda: tenpy.SpinSite(1, "Sz"), ["up", "0.0"]),
    "Z2": (lambda: tenpy.BosonSite(2, "parity"), ["1", "2"]),
    "Z3": (lambda: tenpy.networks.site.ClockSite(3, "Z"), ["0", "1"]),
    "U1U1": (lambda: tenpy.Site(tenpy.SpinHalfFermionSite().leg), [1, 2]),
    "U1Z2": (lambda: tenpy.SpinHalfFermionSite("N", "parity"), ["up", "down"]),
}


def random_state(name, length=6):
    make, start = SITES[name]
    sites = [make()] * length
    psi = tenpy.MPS.from_product_state(
        sites, start * (length // 2), unit_cell_width=length
    )
    options = {"N_steps": 3, "trunc_params": {"chi_max": 200}}
    tenpy.RandomUnitaryEvolution(psi, options).run()
    return psi


def in_the_dense_basis(tn, charges):
    """The network with dense arrays, whose physical states have these charges."""
    tn = tn.copy()
    bonds = {name: {} for name in tn.inner_inds()}
    for t in tn:
        for name, index in zip(t.inds, t.data.indices):
            bonds.get(name, {}).update(index.chargemap)
    for i, t in enumerate(tn):
        own = zip(t.inds, t.data.indices)
        full = [x.copy_with(chargemap=bonds[n]) if n in bonds else x for n, x in own]
        data = t.data.copy_with(indices=tuple(full)).to_dense()
        order = sorted(range(len(charges[i])), key=charges[i].__getitem__)
        for axis, name in enumerate(t.inds):
            if name not in bonds:
                data = data.take(np.argsort(order), axis)
        t.modify(data=data)
    return tn


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", ["U1", "Z2", "Z3", "U1U1"])
def test_the_amplitudes_entropies_and_gates(name, grouped):
    psi, info = random_state(name), {}
    psi.norm = 3.0
    if grouped:
        psi.group_sites(2)
    expected = state(fd.as_mps(psi))
    ours = fd.as_mps(psi, block_sparse=True, info=info)
    assert info["symmetry"] == name and type(ours) is qtn.MatrixProductState
    assert not any(t.data.fermionic for t in ours)
    for t in ours:
        t.data.check()
    assert_close(state(in_the_dense_basis(ours, info["charges"])), expected)
    largest = np.unravel_index(abs(expected).argmax(), expected.shape)
    picked = ours.isel(dict(zip(ours.site_inds, map(int, largest))))
    assert picked.contract(all) == pytest.approx(expected[largest])

    report = {}
    out, gates = fd.disentangle_mps(ours, 2, layout="sweep", seed=0, info=report)
    assert report["entropies"][0] == pytest.approx(psi.entanglement_entropy())
    assert report["entropies"][-1].sum() < report["entropies"][0].sum()
    labels = info["charges"]
    plain = [(G.to_dense([labels[i], labels[j]] * 2), (i, j)) for G, (i, j) in gates]
    assert_close(state(in_the_dense_basis(out, labels)), replay(expected, plain))


@pytest.mark.parametrize("form", ["A", "B", "mixed", "none"])
def test_any_form_and_one_site(form):
    psi, info = random_state("U1"), {}
    expected = state(fd.as_mps(psi))
    psi.convert_form({"mixed": [*"AAC", "G", "B", "B"], "none": "B"}.get(form, form))
    if form == "none":
        psi.form = [None] * psi.L
    ours = fd.as_mps(psi, block_sparse=True, info=info)
    assert_close(state(in_the_dense_basis(ours, info["charges"])), expected)
    lone = tenpy.MPS.from_product_state(psi.sites[:1], ["up"], unit_cell_width=1)
    assert fd.as_mps(lone, block_sparse=True)[0].data.charge == 2


@pytest.mark.parametrize("grouped", [False, True])
def test_a_purification(grouped):
    from tenpy.networks.purification_mps import PurificationMPS

    model = tenpy.SpinChain({"L": 4, "S": 1, "conserve": "Sz"})
    psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=4)
    options = {"dt": 0.1, "trunc_params": {"chi_max": 300}}
    tenpy.PurificationTEBD(psi, model, options).run_imaginary(0.5)
    if grouped:
        psi.group_sites(2)
    expected, info = np.asarray(fd.as_mps(psi).to_dense()), {}
    ours = fd.as_mps(psi, block_sparse=True, info=info)
    assert_close(
        np.asarray(in_the_dense_basis(ours, info["charges"]).to_dense()), expected
    )
    out, _ = fd.disentangle_mps(ours, 2, method="fast", seed=0)
    M = np.asarray(in_the_dense_basis(out, info["charges"]).to_dense())
    assert_close(M @ M.conj().T, expected @ expected.conj().T)
    assert abs(M - expected).max() > 1e-3


def test_a_truncation_is_that_of_the_dense_reader():
    psi, ours, theirs = random_state("U1"), {}, {}
    small = fd.as_mps(psi, block_sparse=True, max_bond=5, info=ours)
    expected = fd.as_mps(psi, max_bond=5, info=theirs)
    assert small.max_bond() == 5 and ours["discarded"] > 0.01
    assert ours["discarded"] == pytest.approx(theirs["discarded"])
    assert_close(dense(in_the_dense_basis(small, ours["charges"])), dense(expected))


def test_a_charge_that_only_the_neighbour_has_is_not_trusted():
    """The first site is an isometry on its own charges, and lacks one of the bond's."""
    psi = fd.as_mps(random_state("U1", 4), block_sparse=True)
    psi, _ = fd.disentangle_bond(psi, 1, method="identity")
    x, axis = psi[0].data, psi[0].inds.index(psi.bond(0, 1))
    gone = next(iter(x.indices[axis].chargemap))
    indices = list(x.indices)
    indices[axis] = indices[axis].drop_charges([gone])
    blocks = {key: block for key, block in x.blocks.items() if key[axis] != gone}
    psi[0].modify(data=x.copy_with(indices=tuple(indices), blocks=blocks))
    out, _ = fd.disentangle_bond(psi, 1, method="converged", seed=0, info=(info := {}))
    expected = fd.entanglement_entropy(out, out.site_inds[:2])
    assert info["cost_history"][-1] == pytest.approx(expected)


def test_wrong_calls():
    with pytest.raises(ValueError, match="symmray lacks the symmetry U1Z"):
        fd.as_mps(random_state("U1Z2", 2), block_sparse=True)
    sites = [tenpy.SpinHalfSite(None)] * 2
    plain = tenpy.MPS.from_product_state(sites, [0, 1], unit_cell_width=2)
    with pytest.raises(ValueError, match="needs a conserved charge"):
        fd.as_mps(plain, block_sparse=True)
    with pytest.raises(TypeError, match="TeNPy MPS"):
        fd.as_mps(qtn.MPS_rand_state(2, 2, seed=0), block_sparse=True)
    with pytest.raises(TypeError, match="True or False"):
        fd.as_mps(plain, block_sparse="yes")
    with pytest.raises(ValueError, match="max_size"):
        fd.as_mps(random_state("U1"), block_sparse=True, max_size=8)
