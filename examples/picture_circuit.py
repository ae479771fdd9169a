"""Load a picture into 12 qubits, and draw it beside what the circuits prepare."""

import numpy as np
from matplotlib import pyplot as plt

import quimb_fastdis as fd

y, x = np.mgrid[-1:1:64j, -1:1:64j]
ring = np.exp(-((np.hypot(x + 0.15, y) - 0.5) ** 2) / 0.03)
picture = ring + np.exp(-((x - 0.65) ** 2 + (y + 0.6) ** 2) / 0.03)

figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
axes[0].imshow(picture)
axes[0].set_title("64 x 64 amplitudes")
for ax, fidelity in zip(axes[1:], (0.9, 0.98)):
    info = {}
    circ = fd.mps_to_circuit(
        picture, fidelity=fidelity, max_iterations=200, seed=0, info=info
    )
    label = f"{info['cnots']} CNOTs, fidelity {info['fidelity']:.3f}"
    print(label)
    ax.imshow(abs(circ.to_dense(optimize="greedy")).reshape(picture.shape))
    ax.set_title(label)
for ax in axes:
    ax.set_axis_off()
figure.savefig("picture_circuit.png")
