"""Least squares in one stage or two, and what each row adds to the errors of its coefficients."""

import numpy as np

from akmvar.commands.twoway.record import SmallSample
from akmvar.commands.twoway.variance import Crossing, small_sample_factors, variances
from akmvar.errors import InputError
from akmvar.models import instruments
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.runtime import warn
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Regressors, nested
from akmvar_solvers.rank import fitted_exactly, lengths

_INTERCEPT = "Intercept"
_STRONG_F = 10


class Regression:
    """`sample.numbers` holds the outcome, and then any treatments.

    The second stage is a regression on the controls and then on the treatments' first stages.
    """

    def __init__(self, sample: RegressionData) -> None:
        self._sample, self.treatments = sample, sample.number_names[1:]
        controls, columns = sample.regressors["controls"], sample.numbers[:, 1:]
        self.regressors = controls  # as the user gave them
        self._unexplained = columns
        if not self.treatments:
            self.second = self._fit(controls)
            return
        self.regressors += Regressors({}, columns, self.treatments)
        self._first = self._fit(controls + sample.regressors["instruments"])
        centred = sample.weights.centred(columns)
        self._unexplained = self._first.residualise(centred)
        fitted = sample.weights.unscaled(centred - self._unexplained)
        self.second = self._fit(controls + Regressors({}, fitted, self.treatments))
        kept = self.second.kept[len(controls.names) :]
        self.instruments = self._first.rank - self.second.rank + int(kept.sum())
        instruments.check_count(self.instruments, len(kept), sample.rows)
        explained = np.zeros(len(kept))
        explained[kept] = self.second.triangle.diagonal()[self.slopes - kept.sum() :]
        instruments.check_explained(explained, lengths(centred), self.treatments)
        self._first.warn_of_collinear()

    @property
    def slopes(self) -> int:
        return self.second.basis.shape[1]

    def _fit(self, regressors: Regressors) -> LeastSquares:
        return LeastSquares(self._sample.weights.on(regressors), leverages=False)

    def influence(self) -> tuple[dict[str, float], np.ndarray]:
        """Treatments, controls and any intercept, and what each row adds to their errors."""
        sample, fit, regressors = self._sample, self.second, self.regressors
        if regressors.sets and not fit.kept.any():
            raise InputError(
                "There is no coefficient to estimate: no control varies, given the absorbed "
                "effects."
            )
        outcome, count = sample.numbers[:, 0], len(self.treatments)
        y = sample.weights.centred(outcome)
        residuals, slopes = fit.residualise(y), fit.term_coefficients(y)[fit.kept]
        if count:
            residuals -= self._unexplained @ slopes[-count:]
        if fitted_exactly(residuals, outcome):
            raise InputError(
                f"{sample.number_names[0]!r} is fitted exactly in the {sample.rows:,} rows that "
                "can be used, so there is no error to measure."
            )
        order = np.roll(np.arange(self.slopes), count)
        terms, slopes = np.flatnonzero(fit.kept)[order], slopes[order]
        estimates = dict(zip([regressors.names[term] for term in terms], slopes, strict=True))
        loadings = fit.inverse_triangle[order] @ fit.basis.T
        if not regressors.sets:
            if _INTERCEPT in estimates:
                raise InputError(f"A control is named {_INTERCEPT}, as the constant is. Rename it.")
            means = sample.weights.mean(regressors.terms)[terms]
            estimates[_INTERCEPT] = sample.weights.mean(outcome) - means @ slopes
            of_mean = sample.weights.scaled(np.full(sample.rows, 1 / sample.rows))
            loadings = np.vstack([loadings, of_mean - means @ loadings])
        loadings *= residuals
        return estimates, loadings.T

    def parameters(self) -> int:
        """The k of (n-1)/(n-k). Effects nested in a dimension are paid for by its G/(G-1)."""
        counted = {
            name: codes
            for name, codes in self.regressors.sets.items()
            if not any(nested(codes, clusters.codes) for clusters in self._sample.clusters)
        }
        if len(counted) == len(self.regressors.sets):
            return self.second.rank
        effects = Regressors(counted, self.regressors.terms[:, :0])
        finest, *others = effects.needed_sets()
        rank = LeastSquares(effects, leverages=False).rank if others else int(finest.max()) + 1
        return self.slopes + rank

    def first_stage(
        self, clusters: Crossing, parameters: int, small_sample: SmallSample
    ) -> dict[str, dict[str, float]]:
        """Each treatment's F: the joint test of the instruments, over its degrees of freedom."""
        sample, count = self._sample, len(self.treatments)
        freedom, basis = self.instruments - count + 1, self._first.basis[:, -self.instruments :]
        parts = instruments.own_parts(self.second.triangle[-count:, -count:])
        columns = sample.weights.centred(sample.numbers[:, 1:]) @ parts
        found = {}
        for name, x, errors in zip(
            self.treatments, columns.T, (self._unexplained @ parts).T, strict=True
        ):
            if fitted_exactly(errors, x):
                found[name] = {"f": np.inf}
                continue
            factors = small_sample_factors(clusters, parameters + freedom - 1, small_sample)
            spread = variances(basis * errors[:, None], clusters, factors)
            found[name] = {"f": min(spread.wald_statistics(x @ basis)) / freedom}
            _warn_of_weakness(name, found[name]["f"])
        return found


def _warn_of_weakness(treatment: str, f: float) -> None:
    if not np.isfinite(f):
        warn(
            "inference.undefined",
            "The first stage of $treatment has no F, as the clusters are too few for so many "
            "instruments. If they are weak, the estimates and their standard errors mislead.",
            treatment=treatment,
        )
    elif f < _STRONG_F:
        warn(
            "inference.weak_instruments",
            f"The instruments are weak for $treatment: the first stage's F is {f:.2f}, under "
            f"{_STRONG_F}. The estimates and their standard errors may mislead.",
            treatment=treatment,
        )
