import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import covjax as cj
from tests.samples import features, returns

Y, X = 100 * returns(), features()


def test_fuse_averages_precisions_and_weighs_means_by_them():
    parts = [cj.fit(part, Y, X) for part in (cj.constant(mean=True), cj.diagonal(mean=True))]
    a, b = (cj.forecast(part, Y, X) for part in parts)
    fused = cj.forecast(cj.fuse(*parts), Y, X)
    np.testing.assert_allclose(fused.precision, (a.precision + b.precision) / 2, atol=1e-10)
    pull = a.precision @ a.mean[..., None] + b.precision @ b.mean[..., None]
    np.testing.assert_allclose(fused.mean, np.linalg.solve(a.precision + b.precision, pull)[..., 0], atol=1e-10)
    mixed, apart = cj.forecast(cj.fuse(*parts, mix="covariance"), Y, X), (a.mean - b.mean)[..., None] / 2
    np.testing.assert_allclose(mixed.covariance, (a.covariance + b.covariance) / 2 + apart @ apart.mT, atol=1e-10)


def test_orderings_are_all_different():
    assert sorted(part.order for part in cj.orderings(cj.constant(), 3, 10)) == list(itertools.permutations(range(3)))


def test_refining_reaches_the_joint_optimum():
    y, stages = Y[:, :2], (cj.diagonal(0.1), cj.constant())

    def loss(point):
        logs, lower = X @ point[:4].reshape(2, 2), np.array([[np.exp(point[4]), 0], [point[5], np.exp(point[6])]])
        white = y * np.exp(-logs / 2) @ lower
        misfit = (white**2 + logs).sum(1).mean() / 2 - point[4] - point[6] + np.log(2 * np.pi)
        return misfit + 0.05 * (point[:4] ** 2).sum()

    def reached(refine):
        model = cj.fit(cj.chain(*stages, refine=refine), y, X)
        return cj.loss(model, y, X) + model.stages[0].fitted_penalty()

    assert reached(True) == pytest.approx(minimize(loss, np.zeros(7)).fun, abs=1e-6)
    assert reached(True) < reached(False) - 1e-4


def test_refining_a_whitener_keeps_its_constraints():
    stages = cj.regression(0.05, band=1), cj.ewma(30)
    plain, refined = (cj.fit(cj.chain(*stages, refine=refine), Y, X) for refine in (False, True))
    losses = [cj.loss(model, Y, X) + model.stages[0].fitted_penalty() for model in (plain, refined)]
    assert losses[1] < losses[0] - 1e-3
    whitener = refined.stages[0]
    assert not np.tril(whitener.slopes, -2).any()
    assert (np.diag(whitener.intercept) > np.diag(np.abs(whitener.slopes).sum(0))).all()


def held_out(model):
    return cj.score(cj.fit(model, Y[:105], X[:105]), Y, X)[105:].mean()


def test_search_chain_scores_each_chain_as_it_would_score_alone():
    stages = [cj.diagonal(0.01), cj.constant()]
    best, table = cj.search_chain(stages, Y, X, max_stages=2, full_output=True)
    chains = [cj.chain(*some) for length in (1, 2) for some in itertools.product(stages, repeat=length)]
    expected = {repr(model): held_out(model) for model in chains}
    assert table["log_likelihood"].to_dict() == pytest.approx(expected, abs=1e-6)
    assert repr(best) == max(expected, key=expected.get)


def test_search_order_tries_all_orders_or_climbs():
    model = cj.regression(0.01)
    best, table = cj.search_order(model, Y, X, full_output=True)
    assert len(table) == 24
    assert held_out(best) == pytest.approx(table["log_likelihood"].max(), abs=1e-6)
    few = cj.search_order(model, Y, X, max_trials=12, full_output=True).table["log_likelihood"]
    assert len(few) == 12
    assert few.iloc[0] >= table["log_likelihood"].iloc[3]
