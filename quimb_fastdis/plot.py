"""Pictures of entanglement. Matplotlib is imported on first use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .numerics.backend import Array, as_float
from .numerics.tracing import to_host


def plot_entropies(entropies: Array | Mapping[str, Any], *, ax: Any = None) -> Any:
    """Draw each bond's entropy against the layer, as a heat map.

    Parameters
    ----------
    entropies : array of shape (layers + 1, bonds), or dict
        ``info["entropies"]`` from `disentangle_mps`, or that ``info`` itself.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    disentangle_mps : Records the entropies.
    plot_spectra : Draws the weights of one bond.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(6, 4, seed=0)
    >>> info = {}
    >>> out, gates = fd.disentangle_mps(psi, 10, seed=0, info=info)
    >>> fd.plot_entropies(info).savefig("entropies.png")
    """
    if isinstance(entropies, Mapping):
        if "entropies" not in entropies:
            raise ValueError("The dict has no 'entropies': pass it to disentangle_mps.")
        entropies = entropies["entropies"]
    values = _values(entropies, "entropies", 2)
    ax = _axes(ax)
    by_bond = values.T
    image = ax.imshow(
        by_bond,
        origin="lower",
        aspect="auto",
        vmin=0,
        interpolation="none",
    )
    ax.set(xlabel="layers applied", ylabel="bond")
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, label="entropy (nats)")
    return ax.figure


def plot_spectra(before: Array, after: Array, *, ax: Any = None) -> Any:
    """Draw two entanglement spectra on a logarithmic scale.

    Parameters
    ----------
    before, after : array
        Weights, as from `entanglement_spectrum`. Rounding errors are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    entanglement_spectrum : Gives the weights.
    plot_entropies : Draws the entropy of every bond.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 4, phys_dim=4, seed=0)
    >>> out, gate = fd.disentangle_bond(psi, 3, seed=0)
    >>> before = fd.entanglement_spectrum(psi, psi.site_inds[:4])
    >>> after = fd.entanglement_spectrum(out, psi.site_inds[:4])
    >>> fd.plot_spectra(before, after).savefig("spectra.png")
    """
    spectra = {
        "before": _values(before, "before", 1),
        "after": _values(after, "after", 1),
    }
    ax = _axes(ax)
    for (label, weights), style in zip(spectra.items(), ("o-", "s-")):
        shown = weights > weights.max() * (16 * np.finfo(weights.dtype).eps) ** 2
        ranks = 1 + np.flatnonzero(shown)
        ax.semilogy(ranks, weights[shown], style, label=label, markersize=4)
    ax.set(xlabel="Schmidt index", ylabel="weight")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax.figure


def _values(x: Array, name: str, ndim: int) -> np.ndarray:
    values = to_host(as_float(x, name))
    if values.ndim != ndim or not values.size:
        raise ValueError(
            f"{name} must be a non-empty array with {ndim} axes; its shape is "
            f"{values.shape}."
        )
    return values


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. Install it, or this package\'s "plot" extra.'
        ) from error
    return pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
