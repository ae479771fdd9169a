"""The ``info`` dict, through which a public function reports on its result."""

from .backend import Info

# Every key that some public function writes.
RESULT_KEYS = frozenset(
    {
        "center",
        "charges",
        "cnot_counts",
        "cnot_depth",
        "cnots",
        "cost_history",
        "cur_orthog",
        "dims",
        "discarded",
        "energies",
        "energy",
        "entropies",
        "fidelities",
        "fidelity",
        "gates",
        "iterations",
        "out_inds",
        "plain_fidelity",
        "simulation_discarded",
        "stop_reason",
        "symmetry",
        "unitary",
    }
)


def update_info(info: Info | None, report: Info) -> None:
    """Put a call's report into the user's dict, in place of any earlier report.

    An earlier entry need not be true of the new result. The user's own keys stay.
    """
    if info is None:
        return
    for key in RESULT_KEYS.intersection(info).difference(report):
        del info[key]
    info.update(report)
