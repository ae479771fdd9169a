"""`mera_ground_state` beside quimb's own recipe, with relative errors of the energy.

python benchmarks/mera.py [targets] [open] [length] [picture]
"""

import time
from functools import partial
from typing import Any
from unittest import mock

import cotengra
import numpy as np
import quimb as qu
import quimb.tensor as qtn
from models import chain_hamiltonian, ground_state, ising_chain, mera_energy
from timing import header, peak_bytes, row, run_parts, save_picture, timed, verdict

import quimb_fastdis as fd
from quimb_fastdis.mera import mera_ground_state as search

RINGS = {
    "Heisenberg": (qtn.ham_1d_heis(64, cyclic=True), qu.heisenberg_energy(64)),
    "Ising": (ising_chain(64, True), -2 / np.sin(np.pi / 128)),
}


def targets() -> None:
    header(
        "Rings of 64 sites, 3 seeds",
        "model",
        "bond dimension",
        "errors",
        "median",
        "seconds",
        "target",
    )
    for model, bond, target in (
        ("Heisenberg", 4, 2.5e-3),
        ("Ising", 6, 2e-7),
        ("Heisenberg", 8, 3.5e-4),
    ):
        ham, exact = RINGS[model]
        runs = [timed(fd.mera_ground_state, ham, bond, seed=seed) for seed in range(3)]
        errors = [1 - mera_energy(mera, ham) / exact for mera, _ in runs]
        median, seconds = np.median(errors), np.median([t for _, t in runs])
        listed = ", ".join(f"{x:.2e}" for x in errors)
        row(
            model,
            bond,
            listed,
            median,
            seconds,
            f"{target} {verdict(median <= target)}",
        )


def open_chain() -> None:
    header(
        "The open Heisenberg chain of 64 sites",
        "bond dimension",
        "by",
        "error",
        "seconds",
    )
    ham, psi = qtn.ham_1d_heis(64), ground_state("Heisenberg", 64)
    exact = psi.H @ chain_hamiltonian("Heisenberg", 64).apply(psi)
    for name, call in {
        "mps_to_mera": partial(fd.mps_to_mera, psi),
        "mera_ground_state": partial(fd.mera_ground_state, ham),
        "the same from MERA.rand": lambda bond, seed: fd.mera_ground_state(
            ham, bond, init=qtn.MERA.rand(64, bond, seed=seed), seed=seed
        ),
    }.items():
        for bond in (4,) if "rand" in name else (4, 6):
            mera, seconds = timed(call, bond, seed=0)
            row(bond, name, 1 - mera_energy(mera, ham) / exact, seconds)


def length() -> None:
    header(
        "Heisenberg rings, 100 iterations at bond dimension 4",
        "sites",
        "seconds",
        "peak MB",
    )
    for sites in 64, 128, 256, 512, 1024:
        ham = qtn.ham_1d_heis(sites, cyclic=True)
        call = partial(fd.mera_ground_state, ham, 4, max_iterations=100, seed=0)
        row(sites, timed(call)[1], peak_bytes(call) / 1e6)


def quimb_recipe(ham: qtn.LocalHam1D, bond: int, seconds: float) -> np.ndarray:
    """CPU times and energies of ``TNOptimizer``, as in quimb's example of a MERA."""
    import torch

    torch.set_num_threads(1)
    paths = cotengra.ReusableRandomGreedyOptimizer(max_repeats=128)

    def local_energy(mera: qtn.MERA, terms: dict, where: tuple[int, int]) -> Any:
        cone = mera.select_any([mera.site_tag(i) for i in where])
        return (cone.gate(terms[where], where) & cone.H).contract(all, optimize=paths)

    record, start = [], time.process_time()

    def watch(optimizer: qtn.TNOptimizer) -> None:
        record.append((time.process_time() - start, float(optimizer.loss)))
        if record[-1][0] > seconds:
            raise KeyboardInterrupt  # ends TNOptimizer's run

    qtn.TNOptimizer(
        qtn.MERA.rand(ham.L, max_bond=bond, seed=0),
        [partial(local_energy, where=where) for where in ham.terms],
        norm_fn=lambda mera: mera.isometrize(method="exp"),
        loss_constants={"terms": dict(ham.terms)},
        autodiff_backend="torch",
        callback=watch,
        progbar=False,
    ).optimize(10**4)
    return np.transpose(record)


def picture() -> None:
    from matplotlib import pyplot as plt

    (ham, exact), record = RINGS["Heisenberg"], []
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    header("The Heisenberg ring of 64 sites", "by", "CPU seconds", "error")
    original = search._Search._show
    start = time.process_time()

    def watch(self: Any, cost: float) -> None:
        original(self, cost)
        record.append((time.process_time() - start, self.lowest))

    with mock.patch.object(search._Search, "_show", watch):
        fd.mera_ground_state(ham, 8, seed=0)
    curves = {"mera_ground_state, growing to bond dimension 8": np.transpose(record)}
    curves["TNOptimizer, bond dimension 4"] = quimb_recipe(ham, 4, 60)
    for (name, (seconds, energies)), style in zip(curves.items(), ("C9.-", "k.-")):
        ax.loglog(seconds, 1 - energies / exact, style, markersize=3, label=name)
        row(name, seconds[-1], 1 - energies[-1] / exact)
    ax.set(
        xlabel="CPU time (s)",
        ylabel="relative energy error",
        title="Heisenberg ring, 64 sites",
    )
    ax.legend(fontsize=8)
    save_picture(figure, "mera_energy.png")


if __name__ == "__main__":
    run_parts(targets=targets, open=open_chain, length=length, picture=picture)
