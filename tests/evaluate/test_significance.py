import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.api import OLS

import covjax as cj

LOSSES = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, 400, 3)), axis=1)


def test_it_is_newey_and_wests_test_of_a_mean():
    first, second = LOSSES[:, :, 0]
    theirs = OLS(first - second, np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": 19, "use_correction": False})
    ours = cj.paired_test(first, second)
    assert (ours.difference, ours.standard_error) == pytest.approx((theirs.params[0], theirs.bse[0]))
    assert 2 * min(ours.p_value, 1 - ours.p_value) == pytest.approx(theirs.pvalues[0])


def test_series_are_averaged_by_date_and_a_lower_loss_is_significant():
    assert cj.paired_test(*LOSSES) == pytest.approx(cj.paired_test(*LOSSES.mean(2)))
    assert cj.paired_test(LOSSES[0] - 1, LOSSES[1]).p_value < 1e-6
    with pytest.raises(ValueError, match="same rows"):
        cj.paired_test(LOSSES[0], LOSSES[1, 1:])
