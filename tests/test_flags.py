import inspect

import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import ising_2d, plus_state

from .helpers import refused

PSI, PEPS = qtn.MPS_rand_state(4, 2, seed=0), plus_state(2, 2)
ARGUMENTS = {
    "Fast": (),
    "apply_gates": (PSI, []),
    "shrink_mps": (PSI,),
    "unswap_mpo": (qtn.MPO_identity(2),),
    "as_mps": (PSI,),
    "compress_mps": (PSI, 1, 1),
    "transform_operator": (qtn.MPO_identity(2), []),
    "disentangle_bond": (PSI, 1),
    "disentangle_mps": (PSI, 1),
    "fast_disentangle": (PSI, ("k1", "k2"), "k0", "k3"),
    "mera_ground_state": (qtn.ham_1d_heis(4), 2),
    "measure_peps": (PEPS, {}),
    "sample_peps": (PEPS, 1),
    "moses_move": (PEPS, 0),
    "mps_to_circuit": (PSI, 1),
    "mps_to_mera": (PSI, 2),
    "peps_to_isotns": (PEPS,),
    "tebd2": (PEPS, ising_2d(2, 2), 0.1, 1),
}
FLAGS = [
    (name, parameter.name)
    for name in fd.__all__
    for parameter in inspect.signature(getattr(fd, name)).parameters.values()
    if "bool" in str(parameter.annotation)
]


@pytest.mark.parametrize("value", ["split-gate", "False", 2])
@pytest.mark.parametrize(("name", "flag"), FLAGS)
def test_a_flag_takes_no_value_without_a_meaning(name, flag, value):
    with refused(PSI, flag, (TypeError, ValueError)):
        getattr(fd, name)(*ARGUMENTS[name.rstrip("_")], **{flag: value})
