"""States with conserved charges, from TeNPy. ``results/`` stores them."""

import logging
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import tenpy

# For each name: the model's class, its parameters, and the pattern of the start.
MODELS = {
    "Heisenberg": (tenpy.SpinChain, {"L": 24, "conserve": "Sz"}, ["up", "down"]),
    "Hubbard": (tenpy.FermiHubbardChain, {"L": 12, "U": 4.0}, ["up", "down"]),
    "spin 1": (
        tenpy.SpinChain,
        {"L": 14, "S": 1, "Jz": 0.5, "conserve": "Sz"},
        ["up", "down"],
    ),
    "bosons": (
        tenpy.BoseHubbardChain,
        {"L": 12, "n_max": 3, "U": 2.0, "conserve": "N"},
        ["1", "1"],
    ),
    "XYZ": (
        tenpy.SpinChain,
        {"L": 20, "Jx": 1.5, "Jy": 0.5, "conserve": "parity"},
        ["up", "down"],
    ),
}


def tenpy_state(model: str, bond: int, time: float | None = None) -> Any:
    """The start after this time, by TEBD. Without a time, the ground state by DMRG."""
    path = Path("results", f"tenpy_{model}_{bond}_{time}.pickle")
    if not path.exists():
        logging.getLogger("tenpy").setLevel(logging.ERROR)
        kind, parameters, pattern = MODELS[model]
        chain = kind(dict(parameters))
        psi = tenpy.MPS.from_lat_product_state(chain.lat, [[x] for x in pattern])
        limits = {"chi_max": bond, "svd_min": 1e-14}
        options = {"trunc_params": limits, "max_trunc_err": 1.0}
        if time is None:
            options |= {"mixer": True, "max_sweeps": 6}
            tenpy.TwoSiteDMRGEngine(psi, chain, options).run()
        else:
            options |= {"dt": 0.1, "N_steps": round(time / 0.1), "order": 2}
            tenpy.TEBDEngine(psi, chain, options).run()
        psi.canonical_form()
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(psi))
    return pickle.loads(path.read_bytes())


def middle_theta(psi: Any) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """The two middle sites: as TeNPy's matrix, as ``A[k, a, b]``, and their charges."""
    theta = psi.get_theta(psi.L // 2 - 1, 2)
    matrix = theta.combine_legs([["vL", "p0"], ["p1", "vR"]], qconj=[1, -1])
    dense = theta.transpose(["p0", "p1", "vL", "vR"]).to_ndarray()
    moduli = theta.chinfo.mod
    options = {
        "charges": theta.get_leg("p0").to_qflat(),
        "symmetry": "".join("U1" if n == 1 else f"Z{n}" for n in moduli),
    }
    return matrix, dense.reshape(-1, *dense.shape[2:]), options
