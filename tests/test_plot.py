import numpy as np
import pytest
from matplotlib import pyplot

import quimb_fastdis as fd

from .helpers import GPUS, convert, random_mps


def test_entropies_by_layer(rng):
    info = {}
    fd.disentangle_mps(random_mps(rng, [2] * 5), 2, info=info)
    figure, ax = pyplot.subplots()
    assert fd.plot_entropies(info, ax=ax) is figure
    for axes in ax, fd.plot_entropies(info["entropies"]).axes[0]:
        assert np.array_equal(axes.images[0].get_array(), info["entropies"].T)


@pytest.mark.parametrize("backend", ["torch", *GPUS])
def test_spectra_leave_out_zeros(backend):
    before, after = np.array([0.5, 0.3, 0.2]), convert(np.array([0.9, 0.1, 0]), backend)
    figure, ax = pyplot.subplots()
    assert fd.plot_spectra(before, after, ax=ax) is figure
    assert [list(line.get_ydata()) for line in ax.lines] == [list(before), [0.9, 0.1]]


def test_wrong_calls():
    with pytest.raises(ValueError, match="disentangle_mps"):
        fd.plot_entropies({})
    with pytest.raises(ValueError, match="after"):
        fd.plot_spectra([1], [[1]])
