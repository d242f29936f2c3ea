"""A hurried league compiles other programs, and must give the same answers."""

import gc

import numpy as np
import pytest

import covjax as cj
from covjax.core.contexts import gapless
from covjax.engine.haste import sparing_gaps
from tests.samples import returns, with_gaps

Y = returns()
HOLIDAY = np.where(np.arange(len(Y))[:, None] == 90, np.nan, Y)


def answers(predictors, y, **options):
    league = cj.compare(predictors, y, full_output=True, **options)
    forecasts = [league.predict(name) for name in predictors]
    return league.table.to_numpy(float), *(each.array(name) for each in forecasts for name in ("covariance", "ready"))


@pytest.mark.filterwarnings("ignore:No value in the last")
@pytest.mark.parametrize("y", [HOLIDAY, with_gaps(Y)], ids=["a holiday", "gaps"])
def test_a_quick_start_changes_no_table_and_no_forecast(y):
    predictors = {"constant": cj.constant(), "iewma": cj.iewma(10, 30)}
    with cj.tools.quick_start(*y.shape):
        hurried = answers(predictors, y)
    for ours, usual in zip(hurried, answers(predictors, y), strict=True):
        np.testing.assert_allclose(ours, usual, rtol=1e-8)


def test_the_forecast_made_beside_the_test_is_that_of_a_fit_on_all_rows():
    with cj.tools.quick_start(*Y.shape):
        league = cj.compare({"auto": cj.auto(), "ewma": cj.ewma(30)}, Y, full_output=True)
    expected = cj.predict(cj.fit(cj.auto(), Y), Y)
    np.testing.assert_allclose(league.predict("auto").covariance, expected.covariance, rtol=1e-6)
    np.testing.assert_allclose(league.predict("auto").dof, expected.dof, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "is_spared"),
    [
        (cj.cm_iewma(), HOLIDAY, True),
        (cj.cm_iewma(), with_gaps(Y), False),
        (cj.chain(cj.ewma(20), cj.ewma(40)), Y, False),  # its first stage may be ready for only some assets
    ],
)
def test_kernels_for_gaps_are_left_out_only_where_none_can_arise(model, y, is_spared):
    with cj.tools.quick_start(*y.shape), sparing_gaps(model, y):
        assert gapless.value is is_spared


def test_a_quick_start_leaves_the_garbage_collector_as_it_was():
    before = gc.get_threshold()
    with pytest.raises(KeyError), cj.tools.quick_start(*Y.shape):
        raise KeyError
    assert gc.get_threshold() == before
