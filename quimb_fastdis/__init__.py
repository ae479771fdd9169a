"""Fast, accurate disentangling unitaries for quimb tensor networks."""

from .arrays.find_disentangler import find_disentangler
from .arrays.methods import Clifford, Converged, Fast, Polished
from .circuit.export import to_qiskit, to_trainable
from .circuit.frame.circuit_clifford_mps import CircuitCliffordMPS
from .circuit.mps_to_circuit import mps_to_circuit
from .isotns.as_peps import as_peps
from .isotns.measure_peps import measure_peps
from .isotns.moses_move import moses_move, moses_move_
from .isotns.peps_to_isotns import peps_to_isotns, peps_to_isotns_
from .isotns.sample_peps import sample_peps
from .isotns.split_tripartite import split_tripartite
from .isotns.tebd2 import tebd2, tebd2_
from .mera.mera_ground_state import mera_ground_state
from .mera.mps_to_mera import mps_to_mera
from .mps.apply_gates import apply_gates, apply_gates_
from .mps.compress_mps import compress_mps, compress_mps_
from .mps.disentangle_mps import (
    disentangle_bond,
    disentangle_bond_,
    disentangle_mps,
    disentangle_mps_,
)
from .mps.readers.as_mps import as_mps
from .mps.sift.shrink_mps import shrink_mps, shrink_mps_
from .mps.sift.unswap_mpo import unswap_mpo
from .mps.transform_operator import transform_operator, transform_operator_
from .network.entanglement import entanglement_entropy, entanglement_spectrum
from .network.fast_disentangle import fast_disentangle, fast_disentangle_
from .plot import plot_entropies, plot_spectra

__version__ = "0.8.0"

__all__ = [
    "CircuitCliffordMPS",
    "Clifford",
    "Converged",
    "Fast",
    "Polished",
    "apply_gates",
    "apply_gates_",
    "as_mps",
    "as_peps",
    "compress_mps",
    "compress_mps_",
    "disentangle_bond",
    "disentangle_bond_",
    "disentangle_mps",
    "disentangle_mps_",
    "entanglement_entropy",
    "entanglement_spectrum",
    "fast_disentangle",
    "fast_disentangle_",
    "find_disentangler",
    "measure_peps",
    "mera_ground_state",
    "moses_move",
    "moses_move_",
    "mps_to_circuit",
    "mps_to_mera",
    "peps_to_isotns",
    "peps_to_isotns_",
    "plot_entropies",
    "plot_spectra",
    "sample_peps",
    "shrink_mps",
    "shrink_mps_",
    "split_tripartite",
    "tebd2",
    "tebd2_",
    "to_qiskit",
    "to_trainable",
    "transform_operator",
    "transform_operator_",
    "unswap_mpo",
]
