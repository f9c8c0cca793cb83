"""The rows, the two regressions and the ranks that every estimator and test shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from akmvar.errors import InputError
from akmvar.formula.rounding import errors_in
from akmvar.models.instruments import NO_VARIATION, check_count, check_explained, own_parts
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.runtime import current_run, session, together
from akmvar.sample.reasons import LEVERAGE_ONE
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Clusters, Regressors
from akmvar_solvers.rank import lengths, triangle_of

_FEWEST_CLUSTERS = 3


@dataclass(frozen=True)
class IvDesign:
    """`data.numbers` holds the outcomes and then the treatments. Arrays are in the user's rows.

    `outcomes` and `treatment` are as they were read. What is derived from them is scaled by the
    weights. What speaks of one treatment is for designs that have no other.
    """

    data: RegressionData
    full: LeastSquares  # on the controls and the instruments
    operators: ProjectionOperators
    treatments: int = 1

    @property
    def restricted(self) -> LeastSquares:
        """The regression on the controls alone."""
        return self.operators.controls

    @property
    def rank(self) -> int:
        """The number of instruments."""
        return self.operators.rank

    @property
    def spare_instruments(self) -> int:
        """Those left for one treatment, once each of the others has taken one."""
        return self.rank - self.treatments + 1

    @property
    def outcome_names(self) -> list[str]:
        return self.data.number_names[: -self.treatments]

    @property
    def treatment_names(self) -> list[str]:
        return self.data.number_names[-self.treatments :]

    @property
    def outcomes(self) -> np.ndarray:
        return self.data.numbers[:, : -self.treatments]

    @property
    def treatment(self) -> np.ndarray:
        return self.data.numbers[:, -1]

    @property
    def controls(self) -> Regressors:
        """With any instrument that only one cluster identifies, among their `columns`."""
        return self.restricted.regressors

    @property
    def instruments(self) -> Regressors:
        return self.data.regressors["instruments"]

    @property
    def few(self) -> Regressors | None:
        return self.data.regressors.get("few")

    @property
    def clusters(self) -> Clusters | None:
        return self.data.clusters[0] if self.data.clusters else None

    @property
    def centred(self) -> np.ndarray:
        return self.data.weights.centred(self.data.numbers)

    @cached_property
    def net(self) -> np.ndarray:
        """The outcomes and the treatment, net of the controls."""
        return self.restricted.residualise(self.centred)

    @property
    def net_outcomes(self) -> np.ndarray:
        return self.net[:, : -self.treatments]

    @property
    def net_treatments(self) -> np.ndarray:
        return self.net[:, -self.treatments :]

    @property
    def net_treatment(self) -> np.ndarray:
        return self.net[:, -1]

    @cached_property
    def first_stages(self) -> np.ndarray:
        """The treatments' fits on the instruments, both net of the controls."""
        return self.full.project(self.net_treatments)

    @property
    def first_stage(self) -> np.ndarray:
        return self.first_stages[:, -1]

    @cached_property
    def conditional_f(self) -> np.ndarray:
        """Each treatment's, net of the others. For one treatment it is the classical F."""
        parts = own_parts(triangle_of(self.first_stages))
        signal = lengths(self.first_stages @ parts) ** 2 / self.spare_instruments
        noise = lengths((self.net_treatments - self.first_stages) @ parts) ** 2
        with np.errstate(divide="ignore"):
            return signal / noise * (self.data.rows - self.full.rank)

    @cached_property
    def first_stage_noise(self) -> float:
        """The variance of the first stage's errors."""
        residuals = self.net_treatment - self.first_stage
        return residuals @ residuals / (self.data.rows - self.full.rank)

    def counts(self) -> dict[str, object]:
        return {
            "rows": self.data.rows,
            "clusters": self.clusters.count if self.clusters else self.data.rows,
            "instruments": self.rank,
            "controls": self.restricted.rank,
            "dropped": self.data.dropped,
        }

    def cluster_sums(self, values: np.ndarray) -> np.ndarray:
        return values if self.clusters is None else np.bincount(self.clusters.codes, values)


def build_design(data: RegressionData, treatments: int = 1) -> IvDesign:
    """Drop the rows of leverage one, and refuse a design that cannot give an estimate."""
    data.check_roles()
    (full, alone), restricted = together(lambda: _screened(data), lambda: _fit_controls(data))
    if alone.all():
        raise InputError(
            f"Each of the {data.rows:,} rows is fitted exactly by the controls and the "
            "instruments, so none can be left out. Use fewer of them."
        )
    if alone.any():
        data = data.keep(~alone, LEVERAGE_ONE)
        full, restricted = together(lambda: _fit_all(data), lambda: _fit_controls(data))
    check_count(full.rank - restricted.rank, treatments, data.rows)
    full.warn_of_collinear()
    clusters = data.clusters[0] if data.clusters else None
    sample = IvDesign(data, full, ProjectionOperators(full, restricted, clusters), treatments)
    _check(sample)
    return sample


def _fit_all(data: RegressionData) -> LeastSquares:
    both = data.regressors["controls"] + data.regressors["instruments"]
    return LeastSquares(data.weights.on(both))


def _screened(data: RegressionData) -> tuple[LeastSquares, np.ndarray]:
    full = _fit_all(data)
    return full, full.leverage_one()


def _fit_controls(data: RegressionData) -> LeastSquares:
    return LeastSquares(data.weights.on(data.regressors["controls"]))


def _check(sample: IvDesign) -> None:
    clusters = sample.operators.layout.clusters
    if clusters < _FEWEST_CLUSTERS:
        raise InputError(f"The instruments vary in only {clusters} clusters. It takes three.")
    check_variation(sample.data.numbers, sample.centred, sample.net, sample.data.number_names)
    check_count(sample.rank, sample.treatments, sample.data.rows)
    explained = triangle_of(sample.first_stages).diagonal()
    check_explained(explained, lengths(sample.net_treatments), sample.treatment_names)


def check_variation(
    values: np.ndarray, centred: np.ndarray, net: np.ndarray, names: Sequence[str]
) -> None:
    """Refuse a column that the controls explain."""
    floors = NO_VARIATION * lengths(centred) + lengths(errors_in(values))
    if (flat := (lengths(net) <= floors) | [np.ptp(column) == 0 for column in values.T]).any():
        raise InputError(
            f"{names[int(flat.argmax())]!r} does not vary, given the controls, "
            f"in the {len(values):,} rows that can be used."
        )


@contextmanager
def within(opening: str, **labels: str) -> Iterator[None]:
    """For work on a part of the sample, whose new warnings then open with these words.

    The labels are confidential. Terms that are collinear only in the part move no estimate.
    """
    said = current_run().cautions
    with session() as cautions:
        yield
    said += [
        replace(
            caution,
            template=opening + caution.template,
            fields=caution.fields | labels,
            confidential=[*caution.confidential, *labels],
        )
        for caution in cautions
        if caution not in said and caution.code != "model.collinear_terms"
    ]
