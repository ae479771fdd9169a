"""Ctrl-C at any line of an in-place call leaves the old state or the new one."""

import sys
from functools import partial
from itertools import count

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import legs_of

from .helpers import assert_close, dense, may_warn


def interrupted(call, line):
    """Whether the call was stopped, at this line of those that write its result."""
    lines, writing = count(), []

    def trace(frame, event, _):
        if frame.f_code.co_name == "write_back":
            writing.append(True)
        if event == "line" and writing and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def by_labels(**options):
    return lambda tn, **rest: fd.fast_disentangle_(
        tn, *legs_of(tn, 1, 2), seed=0, **options, **rest
    )


MPS, PEPS = qtn.MPS_rand_state(4, 2, seed=0), qtn.PEPS.rand(2, 2, 2, seed=0)
GATES = [(np.eye(4)[[0, 1, 3, 2]], (0, 1))]
CALLS = {
    "bond": (MPS, partial(fd.disentangle_bond_, i=1, seed=0)),
    "layers": (MPS, partial(fd.disentangle_mps_, layers=2, seed=0)),
    "compress": (MPS, partial(fd.compress_mps_, max_bond=1, layers=0, seed=0)),
    "shrink": (qtn.MPS_ghz_state(3), fd.shrink_mps_),
    "apply": (MPS, partial(fd.apply_gates_, gates=GATES)),
    "operator": (qtn.MPO_ham_heis(3), partial(fd.transform_operator_, gates=GATES)),
    "isotns": (PEPS, partial(fd.peps_to_isotns_, max_bond=1, method="identity")),
    "lazy": (MPS, by_labels()),
    "contracted": (MPS, by_labels(contract=True)),
    "split": (MPS, by_labels(contract="split")),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", CALLS)
@may_warn("The truncations discarded")
def test_the_commit_is_whole_or_not_at_all(name, shared):
    original, call = CALLS[name]
    call(finished := original.copy(), info=(report := {}))
    before, after, outcomes = dense(original), dense(finished), set()
    for line in count(0, 23):
        tn, info = original.copy(), {}
        view = tn.select_any(tn.site_tags) if shared else tn
        assert all(a is b for a, b in zip(view, tn, strict=True))
        was_stopped = interrupted(partial(call, tn, info=info), line)
        tn.check()
        view.check()
        outcomes.add(bool(info))
        assert_close(dense(tn), after if info else before)
        assert not info or info.keys() == report.keys()
        assert [t.tags for t in tn] == [
            t.tags for t in (finished if info else original)
        ]
        if not was_stopped:
            break
    assert outcomes == {False, True}
