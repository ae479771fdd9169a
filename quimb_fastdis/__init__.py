"""Fast, accurate disentangling unitaries for quimb tensor networks."""

from .arrays.find import find_disentangler
from .arrays.methods import Converged, Fast, Polished
from .network.disentangle import fast_disentangle, fast_disentangle_
from .network.measure import entanglement_entropy, entanglement_spectrum
from .workflows.mps import (
    disentangle_bond,
    disentangle_bond_,
    disentangle_mps,
    disentangle_mps_,
)
