"""Scramble a random MPS with random gates, and sweep it in place with each method."""

import quimb as qu
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

L, d = 12, 3
original = qtn.MPS_rand_state(L, 2, phys_dim=d, dtype="complex128", seed=0)
scrambled = original.copy()
for i in [*range(1, L - 1, 2), *range(0, L - 1, 2)]:
    scrambled.gate_split_(qu.rand_uni(d * d, seed=i), (i, i + 1))


def entropies(psi):
    return [fd.entanglement_entropy(psi, psi.site_inds[:n]) for n in range(1, L)]


def sweep(psi, method):
    for i in [*range(0, L - 1, 2), *range(1, L - 1, 2)]:
        fd.fast_disentangle_(
            psi,
            psi.site_inds[i : i + 2],
            [psi.bond(i - 1, i)] if i > 0 else [],
            [psi.bond(i + 1, i + 2)] if i + 2 < L else [],
            contract="split",
            max_bond=24,
            method=method,
            seed=i,
        )


figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(entropies(scrambled), "o-", color="C7", label="scrambled")
print(f"scrambled: mean entropy {sum(entropies(scrambled)) / (L - 1):.2f}")
for n, method in enumerate(["fast", "lowdin", "polished", "converged"]):
    psi = scrambled.copy()
    for _ in range(2):
        sweep(psi, method)
    after = entropies(psi)
    ax.plot(after, "o-", color=f"C{n}", label=method)
    print(f"{method}: mean entropy {sum(after) / (L - 1):.2f}")
ax.plot(entropies(original), "k:", label="before scrambling")
ax.set(xlabel="bond", ylabel="entropy (nats)", ylim=0, title="After two sweeps")
figure.legend(loc="outside right center")
figure.savefig("scrambled_mps.png")
