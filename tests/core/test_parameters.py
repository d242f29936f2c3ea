import numpy as np
import pytest

import covjax as cj


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cj.ewma(0), "halflife must be greater than 0"),
        (lambda: cj.ewma(np.nan), "halflife must be finite"),
        (lambda: cj.ewma("63"), "halflife must be a number"),
        (lambda: cj.ewma(np.ones(3)), "jax.vmap"),
        (lambda: cj.sma(2.5), "whole number"),
        (lambda: cj.iewma(10, -1), "correlation_halflife"),
        (lambda: cj.iewma(10, 20, loading=-0.1), "loading must be at least 0"),
        (lambda: cj.cm_iewma([10, 20]), "pairs of half-lives"),
        (lambda: cj.student_t(cj.ewma(5), 2), "dof must be greater than 2"),
        (lambda: cj.chain(cj.ewma), "Call it"),
        (lambda: cj.permute(cj.ewma(5), [0, 0, 1]), "each column position"),
        (lambda: cj.combine(), "at least one expert"),
        (lambda: cj.constant(np.array([[1, 2], [2, 1]])), "not positive semidefinite"),
    ],
)
def test_a_bad_argument_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_predictor_prints_in_natural_units():
    model = cj.student_t(cj.iewma(cj.sigmoid_decay(0.1, 40), 125, clip=4.2))
    assert repr(model) == "student_t(iewma(sigmoid_decay(0.1, 40), 125, clip=4.2), dof=8)"
