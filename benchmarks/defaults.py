"""The plain call: the default method, and the environment.

python benchmarks/defaults.py [entropy] [loss] [environment] [gauges] [upgrade]
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import quimb as qu
import quimb.tensor as qtn
from models import blocked, ground_state, legs_of, middle_tensor, quenched_neel
from reference import FAMILIES, entropy, table_tensor
from release import released
from timing import header, row, run_parts, side_by_side, verdict

import quimb_fastdis as fd

RNG = np.random.default_rng(0)


def against(ratio: float, target: float) -> str:
    return f"{ratio:.2f} {verdict(ratio <= target)}"


def tensors_by_kind() -> Iterator[tuple[str, int, list[np.ndarray]]]:
    """The paper's tensors and MPS bonds, each with the size of one site."""
    for family in "random", *FAMILIES:
        for d in 2, 4, 8:
            yield family, d, [table_tensor(RNG, family, d, d) for _ in range(12)]
    for d in 2, 3, 4, 6, 8:
        for bond in 8, 32:
            states = (qtn.MPS_rand_state(12, bond, d, seed=n) for n in range(4))
            yield f"random MPS, {bond}", d, [middle_tensor(psi, 2) for psi in states]
    states = {name: ground_state(name, 24) for name in ("Ising", "Heisenberg")}
    states["quench"] = quenched_neel(24, 3.0)
    for name, psi in states.items():
        for sites in 1, 2, 3:
            yield name, 2**sites, [middle_tensor(psi, 2 * sites)]
    yield "spin 1", 3, [middle_tensor(ground_state("spin 1", 16), 2)]


def entropies() -> None:
    columns = "tensors", "site", "entropy (1.05)", "time (0.4 from k = 16 on)"
    header('"auto" over "polished"', *columns)
    ratios = []
    for name, d, tensors in tensors_by_kind():
        finds = [
            partial(fd.find_disentangler, dims=(d, d), method=method, seed=RNG)
            for method in ("auto", "polished")
        ]
        ours, theirs = (
            np.mean([entropy(find(A), A, (d, d)) for A in tensors * 3])
            for find in finds
        )
        calls = [lambda f=f, some=tensors[:2]: [f(A) for A in some] for f in finds]
        now, before = side_by_side(*calls, rounds=9)
        time = against(now / before, 0.4) if d >= 4 else f"{now / before:.2f}"
        row(name, d, against(ours / theirs, 1.05), time)
        ratios.append((d, ours / theirs, now / before))
    sizes, excess, times = np.transpose(ratios)
    row(
        "mean", "", against(excess.mean(), 1.05), against(times[sizes >= 4].mean(), 0.4)
    )


def truncations() -> Iterator[tuple[str, qtn.MatrixProductState, list[int]]]:
    """States, and the bond dimensions to which their middle bond is cut."""
    for time in 2.0, 3.0, 4.0:
        psi = quenched_neel(20, time)
        yield f"quench {time}", psi, [4, 8, 16]
    yield "quench, sites of 4", blocked(psi), [8, 32]
    for name, ranks in ("Ising", [3, 4]), ("Heisenberg", [4, 8, 16]), ("XX", [6, 12]):
        yield name, ground_state(name, 24), ranks
    yield "Heisenberg, sites of 4", blocked(ground_state("Heisenberg", 24)), [8, 16]
    yield "spin 1", ground_state("spin 1", 16), [8, 16]
    for d, bond in (2, 32), (2, 128), (4, 32):
        psi = qtn.MPS_rand_state(20, bond, d, dtype="complex128", seed=0)
        yield f"random, sites of {d}", psi, [bond // 2]


def losses() -> None:
    columns = "state", "bond", "max_bond", "over no gate", "over Converged", "SVDs (10)"
    header("The plain call with max_bond", *columns)
    ratios = []
    for name, psi, ranks in truncations():
        i = psi.L // 2 - 1
        psi = psi.canonicalize(i)
        legs = legs_of(psi, i, i + 1)
        theta = (psi[i] @ psi[i + 1]).to_dense(
            [legs[0][0], *legs[1]], [legs[0][1], *legs[2]]
        )
        svd = partial(np.linalg.svd, np.asarray(theta), full_matrices=False)
        bond = min(psi.bond_size(n, n + 1) for n in (i - 1, i + 1))
        for rank in ranks:
            call = partial(
                fd.fast_disentangle, psi, *legs, contract="split", max_bond=rank, seed=0
            )
            lost = []
            for method in "auto", "identity", fd.Converged(rank=rank):
                info: dict = {}
                call(method=method, info=info)
                lost.append(info["discarded"])
            ours, unit = side_by_side(call, svd, rounds=9)
            time = against(ours / unit, 10) if bond >= 32 else ""
            row(name, bond, rank, lost[0] / lost[1], lost[0] / lost[2], time)
            ratios.append(lost[0] / lost[2])
    row("geometric mean", "", "", "", against(np.exp(np.log(ratios).mean()), 1.35), "")


def isotns(size: int, bond: int, center: tuple[int, int]) -> qtn.PEPS:
    """A random isoTNS. All its bonds point towards the centre."""
    qu.seed_rand(0)
    peps = qtn.PEPS.rand(size, size, bond, seed=0)
    for corner in product((0, size - 1), repeat=2):  # an isometry needs enough states
        peps[corner].expand_ind(peps.site_ind(corner), bond**2, rand_strength=1.0)

    def distance(site: tuple[int, int]) -> int:
        return abs(site[0] - center[0]) + abs(site[1] - center[1])

    for site in peps.sites:
        nearer = [x for x in peps.sites if distance(x) == distance(site) - 1]
        inward = {name for x in nearer for name in qtn.bonds(peps[site], peps[x])}
        outward = [name for name in peps[site].inds if name not in inward]
        if inward:
            peps[site].isometrize_(outward, method="qr")
            peps[site].modify(left_inds=None)
    return peps


def environment() -> None:
    columns = "network", "contract", "local, ms", "ratio", "in place"
    header("The plain call over environment=False", *columns)
    cases = []
    for bond, target in (8, 3), (32, 2), (128, 1.3):
        psi = qtn.MPS_rand_state(100, bond, seed=0).canonicalize(49)
        cases.append((f"canonical MPS, {bond}", psi, legs_of(psi, 49, 50), target))
    peps = isotns(8, 2, (3, 3))
    cases.append(("isoTNS", peps, legs_of(peps, (3, 3), (4, 3)), 2.5))
    peps = fd.peps_to_isotns(
        qtn.PEPS.rand(8, 8, 2, seed=0, dist="uniform"),
        max_bond=4,
        max_center_bond=8,
        seed=0,
    )
    cases.append(("peps_to_isotns", peps, legs_of(peps, (0, 0), (1, 0)), 2.5))
    for name, tn, legs, target in cases:
        for contract in False, "split":
            call = partial(fd.fast_disentangle, tn, *legs, contract=contract, seed=RNG)
            whole, local, copy = side_by_side(
                call, partial(call, environment=False), tn.copy
            )
            inplace = (whole - copy) / (local - copy)
            row(name, contract, 1e3 * local, against(whole / local, target), inplace)


def gauges() -> None:
    header("In other gauges, over 0.7.0's environment=True", "network", "ms", "ratio")
    cases = []
    for bond in 8, 32, 128:
        psi = qtn.MPS_rand_state(100, bond, seed=0)
        cases.append((f"MPS, {bond}", psi, legs_of(psi, 49, 50)))
    for bond in 4, 16:
        ring = qtn.MPS_rand_state(12, bond, cyclic=True, seed=0)
        cases.append((f"ring, {bond}", ring, legs_of(ring, 5, 6)))
    for size, bond in (
        (2, 4),
        (3, 2),
        (3, 3),
        (3, 4),
        (4, 2),
        (4, 3),
        (5, 2),
        (6, 2),
        (6, 4),
        (6, 8),
    ):
        for dist in "normal", "uniform":
            peps = qtn.PEPS.rand(size, size, bond, seed=0, dist=dist)
            n = (size - 1) // 2
            cases.append(
                (
                    f"{dist} PEPS of {size} by {size}, {bond}",
                    peps,
                    legs_of(peps, (n, n), (n, n + 1)),
                )
            )
    for name, tn, legs in cases:
        options = {"environment": True, "contract": "split", "seed": 0}
        options["max_bond"] = tn.max_bond()
        now, before = side_by_side(
            partial(fd.fast_disentangle, tn, *legs, **options),
            partial(released("0.7.0").fast_disentangle, tn, *legs, **options),
            rounds=3,
        )
        row(name, 1e3 * now, against(now / before, 1))


def upgrade() -> None:
    import symmray

    title = 'method="fast" and environment=False, beside 0.7.0'
    header(title, "network", "contract", "µs", "time", "change of the gate")
    cases = []
    for bond in 4, 32, 128:
        psi = qtn.MPS_rand_state(20, bond, seed=0)
        cases.append((f"MPS, {bond}", psi, legs_of(psi, 9, 10)))
        k = psi.site_inds
        cases.append((f"all legs, {bond}", psi, (k[9:11], k[:9], k[11:])))
    for bond in 3, 12:
        peps = qtn.PEPS.rand(3, 4, bond, seed=0)
        cases.append((f"PEPS, {bond}", peps, legs_of(peps, (1, 1), (1, 2))))
    psi = symmray.MPS_fermionic_rand("Z2", 12, 32, seed=0)
    cases.append(("fermionic MPS", psi, legs_of(psi, 5, 6)))
    peps = symmray.PEPS_fermionic_rand("Z2", 3, 4, 8, seed=0)
    cases.append(("fermionic PEPS", peps, legs_of(peps, (1, 1), (1, 2))))
    for name, tn, legs in cases:
        for contract in False, True, "split":
            options = {"method": "fast", "environment": False, "seed": 0}
            calls = [
                partial(
                    package.fast_disentangle, tn, *legs, contract=contract, **options
                )
                for package in (fd, released("0.7.0"))
            ]
            infos: list[dict] = [{}, {}]
            for call, info in zip(calls, infos):
                call(info=info)
            gates = [info["unitary"] for info in infos]
            change = np.subtract(
                *(x.to_dense() if "fermi" in name else x for x in gates)
            )
            now, before = side_by_side(*calls, rounds=15)
            row(name, contract, 1e6 * now, now / before, float(abs(change).max()))


if __name__ == "__main__":
    run_parts(
        entropy=entropies,
        loss=losses,
        environment=environment,
        gauges=gauges,
        upgrade=upgrade,
    )
