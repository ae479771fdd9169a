"""The reduction of a region, beside quimb's own calls and beside version 0.4.0.

python benchmarks/regions.py [peps] [blocks] [sites] [subsets] [others]
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn
from models import legs_of
from reference import shannon
from release import EARLIER_DEFAULTS, released
from timing import header, peak_bytes, row, run_parts, side_by_side, timed, verdict

import quimb_fastdis as fd
from quimb_fastdis.network.environment import as_environment

WHERE = (1, 1), (1, 2)


def against(ratio: float) -> str:
    return f"{ratio:.2f} {verdict(ratio <= 2)}"


def star(bond: int) -> qtn.TensorNetwork:
    """Two sites of a PEPS with their six neighbours, which form a tree."""
    centres = [(0, 1)]
    arms = [(n // 3, n + 2) for n in range(6)]
    tree = qtn.TN_from_edges_rand(centres + arms, bond, phys_dim=2, seed=0)
    for n in range(2, 8):  # so that no neighbour shrinks its bond
        tree[n].modify(data=qtn.rand_tensor([bond, bond], "xy", seed=n).data)
    return tree


def peps() -> None:
    columns = "D", "quimb, ms", "plain / quimb", "gauges / quimb", "environment / quimb"
    header('A polished gate with a split, beside "reduce-split"', *columns)
    for bond in 6, 8, 12, 16, 24:
        tn = qtn.PEPS.rand(3, 4, bond, seed=0)
        gauges = {
            name: qtn.rand_tensor([bond], "x", dist="uniform", seed=n).data + 0.1
            for n, name in enumerate(tn.inner_inds())
        }
        info: dict = {}
        options = {
            "contract": "split",
            "max_bond": bond,
            "method": "polished",
            "environment": False,
            "seed": 0,
        }
        plain = partial(fd.fast_disentangle, tn, *legs_of(tn, *WHERE), **options)
        plain(info=info)
        theirs = partial(
            tn.gate,
            info["unitary"].reshape(4, 4),
            WHERE,
            contract="reduce-split",
            max_bond=bond,
        )

        tree = star(bond)
        legs = legs_of(tree, 0, 1)
        region = [tid for tid, t in tree.tensor_map.items() if t.ndim == 5]

        def environment(tree=tree, legs=legs, region=region) -> None:
            rest = as_environment(tree, region, True, None, (), 2**28)
            rest.weights(region, (tuple(legs[1]), tuple(legs[2])))

        quimb, ours, gauged, whole, own = side_by_side(
            theirs,
            plain,
            lambda plain=plain, gauges=gauges: plain(gauges=dict(gauges)),
            partial(
                fd.fast_disentangle, tree, *legs, **options | {"environment": True}
            ),
            environment,
            rounds=15,
        )
        row(
            bond,
            1e3 * quimb,
            *(against(t / quimb) for t in (ours, gauged, whole - own)),
        )


def blocks() -> None:
    import symmray

    header(
        "symmray's fermions at D = 12: peak MB",
        "gauges",
        "0.4.0",
        "now",
        "20 MB target",
    )
    tn = symmray.PEPS_fermionic_rand("Z2", 3, 4, 12, seed=0)
    gauges: dict = {}
    gauged = tn.gauge_all_simple(max_iterations=2, gauges=gauges)
    for network, extra in (tn, {}), (gauged, {"gauges": gauges}):
        options = {"contract": "split", "max_bond": 12, "method": "polished", "seed": 0}
        options["environment"] = False
        peaks = []
        for package in released("0.4.0"), fd:
            call = partial(
                package.fast_disentangle,
                network,
                *legs_of(tn, *WHERE),
                **options,
                **extra,
            )
            call()
            peaks.append(peak_bytes(call) / 1e6)
        row(bool(extra), *peaks, verdict(peaks[1] < 20))


def sites() -> None:
    header(
        "entanglement_entropy on 60 sites, beside partial_trace_exact",
        "bond dimension",
        "sites",
        "quimb, ms",
        "ours, ms",
        "ratio",
    )
    for bond in 16, 64:
        psi = qtn.MPS_rand_state(60, bond, seed=0)
        for where in (
            (30,),
            (20, 40),
            (0, 59),
            (10, 30, 50),
            (0, 1, 58, 59),
            (10, 20, 30, 40),
            (2, 3, 4, 55, 56, 57),
            (5, 15, 25, 35, 45, 55),
        ):
            theirs, ours = side_by_side(
                partial(psi.partial_trace_exact, where),
                partial(fd.entanglement_entropy, psi, [psi.site_ind(i) for i in where]),
                rounds=5,
            )
            row(bond, where, 1e3 * theirs, 1e3 * ours, against(ours / theirs))


def subsets() -> None:
    header("The entropy of hard subsets", "sites", "entropy", "seconds", "peak MB")
    psi = qtn.MPS_rand_state(32, 40, seed=0)

    def by_transfer_matrices() -> float:
        """The sites 8 to 23, from the density matrix of the block's two bonds."""
        state = psi.canonicalize(8)
        state.permute_arrays("lrp")
        E = np.einsum("lr,LR->lLrR", np.eye(40), np.eye(40)).reshape(1600, 40, 40)
        for i in range(8, 24):
            half = np.tensordot(E, state[i].data, (1, 0))  # [(l, L), R, r, p]
            E = np.tensordot(half, state[i].data, ((1, 3), (0, 2)))
        density = E.reshape([40] * 4).swapaxes(1, 2).reshape(1600, 1600)
        return float(shannon(abs(np.linalg.eigvalsh(density))))

    peps = qtn.PEPS.rand(6, 6, 3, seed=0)
    entropy = fd.entanglement_entropy
    for label, call in [
        ("8 to 23 of an MPS, by transfer matrices in NumPy", by_transfer_matrices),
        ("8 to 23 of an MPS", partial(entropy, psi, psi.site_inds[8:24])),
        ("two of a 6 by 6 PEPS", partial(entropy, peps, ["k1,1", "k4,4"])),
    ]:
        value, seconds = timed(call)
        row(label, f"{value:.6f}", seconds, peak_bytes(call) / 1e6)


def others() -> None:
    header("Other regions, beside 0.4.0", "call", "ms", "speed-up")

    def compare(label: str, name: str, *args: object, **options: object) -> None:
        options = EARLIER_DEFAULTS.get(name, {}) | options
        calls = [
            partial(getattr(p, name), *args, **options) for p in (released("0.4.0"), fd)
        ]
        before, now = side_by_side(*calls, rounds=15)
        row(label, 1e3 * now, before / now)

    for bond in 4, 32:
        psi = qtn.MPS_rand_state(40, bond, seed=0)
        k = psi.site_inds
        compare(f"half an MPS, {bond}", "entanglement_entropy", psi, k[:20])
        compare(
            f"a block of an MPS, {min(bond, 8)}",
            "entanglement_entropy",
            qtn.MPS_rand_state(40, min(bond, 8), seed=0),
            k[15:25],
        )
        compare(
            f"all legs of an MPS, {bond}",
            "fast_disentangle",
            psi,
            k[19:21],
            k[:19],
            k[21:],
            seed=0,
        )
        for options in (
            {},
            {"contract": "split"},
            {"contract": "split", "environment": True},
        ):
            compare(
                f"two sites of an MPS, {bond}, {options}",
                "fast_disentangle",
                psi,
                *legs_of(psi, 19, 20),
                seed=0,
                **options,
            )
    for bond in 2, 3, 4:
        tn = qtn.PEPS.rand(3, 4, bond, seed=0)
        for contract in False, "split":
            compare(
                f"a PEPS bond, {bond}, {contract}",
                "fast_disentangle",
                tn,
                *legs_of(tn, *WHERE),
                contract=contract,
                seed=0,
            )
    tn = qtn.PEPS.rand(4, 4, 2, seed=0)
    compare("half a PEPS", "entanglement_entropy", tn, tn.site_inds[:8])
    compare("a site of a PEPS", "entanglement_entropy", tn, tn.site_inds[5:6])
    mera = qtn.MERA.rand(16, max_bond=3, seed=0)
    compare("half a MERA", "entanglement_entropy", mera, mera.site_inds[:8])


if __name__ == "__main__":
    run_parts(peps=peps, blocks=blocks, sites=sites, subsets=subsets, others=others)
