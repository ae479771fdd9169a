"""The ``info`` dict, through which a public function reports on its result.

A function lists in its report every key that it can write. The value None says that
this call has nothing to put there.
"""

from types import MappingProxyType

from .backend import Info

# What a fit reports, and what an iterative method reports.
NO_FIT = MappingProxyType(dict.fromkeys(["cost_history", "iterations", "stop_reason"]))
NO_RUN = MappingProxyType({**NO_FIT, "rank": None})

# The records of an MPS's orthogonality centre, which a change of its gauge makes false.
NO_CENTER = MappingProxyType(dict.fromkeys(["cur_orthog", "center"]))


def update_info(info: Info | None, report: Info) -> None:
    """Put a call's report into the user's dict, and remove the keys that have None.

    An earlier call's entry under such a key need not be true of the new result. All
    other keys stay, since they may be the user's own.
    """
    if info is None:
        return
    info.update({key: value for key, value in report.items() if value is not None})
    for key, value in report.items():
        if value is None and key in info:
            del info[key]
