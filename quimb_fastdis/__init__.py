from .arrays.find import find_disentangler
from .arrays.methods import Converged, Fast, Polished
