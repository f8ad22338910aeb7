import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs
from gpusim import plots

from .reading import drawn, foot, quietly

FIRST, SECOND = "1: β = 4.00, ", "2: β = 4.20, "


@pytest.fixture(scope="module")
def two_ways():
    def margin(x):
        return max(0.6 * x[0] + 0.8 * x[1] - 4, x[3] - 4.2)

    return quietly(gs.tail_probability, margin, [st.norm()] * 4, above=[-3, 0], rtol=0.05)


def test_bars_are_each_regions_factors_with_the_most_important_input_first(two_ways):
    figure = plots.importance_factors(two_ways)
    (panel,) = figure.axes
    assert [each.get_text() for each in panel.get_yticklabels()] == ["x[3]", "x[1]", "x[0]", "x[2]"]
    first, second = panel.containers
    assert first.get_label().startswith(FIRST)
    assert second.get_label().startswith(SECOND)
    np.testing.assert_allclose(first.datavalues, [0, 0.64, 0.36, 0], atol=1e-6)
    np.testing.assert_allclose(second.datavalues, [1, 0, 0, 0], atol=1e-6)
    assert {"2.4", "3.2", "4.2"} <= {each.get_text() for each in panel.texts}
    assert "rarest event" in foot(figure)


def test_draws_lie_in_the_event_around_the_design_points(two_ways):
    (panel,) = plots.failure_regions(two_ways, select=["x[0]", "x[3]"]).axes
    points = [line.get_xydata()[0] for line in panel.lines]
    np.testing.assert_allclose(points, [[2.4, 0], [0, 4.2]], atol=1e-6)
    beyond = np.mean(drawn(panel, "draws").get_offsets()[:, 1] > 4.2)
    assert beyond == pytest.approx(two_ways.regions[1][1].share, abs=0.05)


def test_one_input_gives_a_histogram_at_the_chosen_threshold(two_ways):
    (panel,) = plots.failure_regions(two_ways, threshold=-3, select="x[1]").axes
    assert panel.lines[0].get_xdata()[0] == pytest.approx(0.8, abs=1e-3)
    with pytest.raises(ValueError, match="one of the estimate's own"):
        plots.importance_factors(two_ways, threshold=1)


def test_an_event_that_was_never_seen_has_nothing_to_plot():
    unseen = quietly(gs.tail_probability, np.sum, [st.norm()], above=9, method="plain", n=100)
    with pytest.raises(ValueError, match="never seen"):
        plots.importance_factors(unseen)
