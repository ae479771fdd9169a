"""From simple update to samples: the Heisenberg antiferromagnet on 6 by 6 sites."""

import numpy as np
import quimb.tensor as qtn
from matplotlib import pyplot as plt

import quimb_fastdis as fd

L, shots = 6, 400
ham = qtn.ham_2d_heis(L, L)
up, down = np.eye(2)
neel = qtn.PEPS.product_state(
    [[(up, down)[(x + y) % 2] for y in range(L)] for x in range(L)]
)
su = qtn.SimpleUpdate(
    neel, ham, D=2, ordering="sort", progbar=False, compute_energy_final=False
)
su.evolve(20, tau=0.2)
su.evolve(20, tau=0.05)

sizes = {"max_bond": 4, "max_center_bond": 16, "seed": 0}
configs, log_probs = fd.sample_peps(su.state, shots, **sizes)
spins = 1 - 2 * configs

# Z Z along the rows: for each distance, one mean for each shot.
distances = range(1, L)
products = np.array(
    [(spins[..., r:] * spins[..., :-r]).mean((1, 2)) for r in distances]
)
means, errors = products.mean(1), products.std(1) / shots**0.5

ZZ = np.diag([1.0, -1, -1, 1])
terms = {((x, y), (x, y + 1)): ZZ for x in range(L) for y in range(L - 1)}
measured = np.mean(list(fd.measure_peps(su.state, terms, **sizes).values()))
print(f"<ZZ> of neighbours, from samples: {means[0]:.3f} ± {errors[0]:.3f}")
print(f"The same from measure_peps: {measured:.3f}")

figure, axes = plt.subplot_mosaic("abcee;dfgee", figsize=(8, 3.4), layout="constrained")
for name, config, log_prob in zip("abcdfg", configs, log_probs):
    axes[name].imshow(config, cmap="coolwarm", vmin=-0.2, vmax=1.2)
    axes[name].set(xticks=[], yticks=[])
    axes[name].set_title(f"log p = {log_prob:.1f}", fontsize=9)
signs = (-1.0) ** np.array(distances)
axes["e"].errorbar(distances, signs * means, errors, fmt="o-", label="sample_peps")
axes["e"].plot(1, -measured, "kx", markersize=10, label="measure_peps")
axes["e"].set(xlabel="distance r", ylabel="$(-1)^r ⟨Z_0 Z_r⟩$", xticks=distances)
axes["e"].legend()
figure.savefig("peps_samples.png")
