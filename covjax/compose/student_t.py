"""Other tails on any predictor."""

import jax.numpy as jnp

from covjax.compose.wrapper import Wrapper
from covjax.core.forecast import Forecast
from covjax.core.parameters import Positive, Scalar, positive
from covjax.core.predictor import Predictor, require_predictor
from covjax.core.scores import Scores


class StudentT(Wrapper):
    """See `student_t`."""

    dof: Positive

    def __repr__(self) -> str:
        return f"student_t({self.inner!r}, dof={self.dof!r})"

    def outward(self, forecast: Forecast) -> Forecast:
        return forecast.replace(dof=jnp.full_like(forecast.mean[..., 0], self.dof.value))

    def outward_scores(self, scores: Scores) -> Scores:
        return scores._replace(dof=jnp.full_like(scores.distance, self.dof.value))


class Gaussian(Wrapper):
    """See `gaussian`."""

    def __repr__(self) -> str:
        return f"gaussian({self.inner!r})"

    def outward(self, forecast: Forecast) -> Forecast:
        return forecast.replace(dof=None)

    def outward_scores(self, scores: Scores) -> Scores:
        return scores._replace(dof=None)


def gaussian(predictor: Predictor) -> Gaussian:
    """The predictor's mean and covariance, with Gaussian tails."""
    return Gaussian(require_predictor(predictor, "gaussian"))


def student_t(predictor: Predictor, dof: Scalar = 8.0) -> StudentT:
    """The predictor's mean and covariance, with multivariate Student-t tails. `tune` sets `dof`, which exceeds 2."""
    return StudentT(require_predictor(predictor, "student_t"), positive(dof, "dof", above=2.0))
