"""The plots of an affinity fit show its numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from continuous import small_fit
from simulated import tu_fit

import bayesmatch as bm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_matrix():
    ax = bm.plot.affinity(small_fit(), prob=0.8).axes[0]
    low, middle, high = np.quantile(small_fit().posterior["affinity"], [0.1, 0.5, 0.9], axis=(0, 1))
    np.testing.assert_allclose(ax.images[0].get_array(), middle)
    bold = [text.get_fontweight() == "bold" for text in ax.texts]
    assert bold == (low * high > 0).ravel().tolist()
    assert 0 < sum(bold) < 6


def test_the_indices():
    found = bm.saliency(small_fit())
    shares, _, wives = bm.plot.saliency(found, indices=1).axes
    medians = found.draws.median(("chain", "draw"))
    np.testing.assert_allclose([bar.get_height() for bar in shares.patches], medians["share"])
    np.testing.assert_allclose(wives.lines[-1].get_xdata(), medians["loadings_women"][0])


def test_a_counterfactual_maps_the_change_in_correlations():
    result = bm.counterfactual(small_fit(), scale_parameters={"affinity": 2}, draws=10)
    image = bm.plot.counterfactual(result).axes[0].images[0]
    np.testing.assert_allclose(
        image.get_array(), result.change["correlation"].median(("chain", "draw"))
    )


def test_other_fits_are_refused():
    for plot in (bm.plot.affinity, bm.plot.saliency):
        with pytest.raises(bm.SpecificationError, match=r"for a bm\.AffinityModel"):
            plot(tu_fit())
