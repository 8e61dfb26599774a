import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import bayesmatch as bm


def test_the_feasible_set_of_a_small_market_has_the_corners_found_by_hand():
    market = bm.read_market([[20, 10]], singles={"men": [10], "women": [10, 20]})
    (ax,) = bm.plot.covariogram(market, [[1, 0]], [[0, 1]]).axes
    outline = ax.patches[0].get_xy()
    # 40 men, and 30 women of each type, among 100 people.
    assert_allclose(
        np.unique(outline.round(9), axis=0), [[0, 0], [0, 0.3], [0.1, 0.3], [0.3, 0], [0.3, 0.1]]
    )
    observed = ax.lines[-1].get_xydata()[0]
    assert_allclose(observed, [0.2, 0.1])
    assert Path(outline).contains_point(observed)
    with pytest.raises(bm.SpecificationError, match="multiple of the other"):
        bm.plot.covariogram(market, [[1, 2]], [[2, 4]])
