"""Two-way clustering for an estimator of the user's own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from akmvar.arguments import checked
from akmvar.commands.twoway.inference import infer
from akmvar.commands.twoway.record import Null, SmallSample, TwowaySettings
from akmvar.commands.twoway.restrictions import Restrictions, written_out
from akmvar.commands.twoway.variance import Crossing
from akmvar.errors import InputError
from akmvar.io.spelling import marks_in
from akmvar.result import Result, conclude
from akmvar.runtime import session


@checked
def twoway_scores(
    estimates: Mapping[str, float] | ArrayLike,
    scores: ArrayLike,
    cluster: Sequence[ArrayLike],
    *,
    jacobian: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    zero: str | Sequence[str] | None = None,
    null: Null = None,
    small_sample: SmallSample = "each",
    level: float = 0.95,
) -> Result:
    """Two-way clustered inference from your own scores: for means, GMM and likelihoods.

    Args:
        estimates: The d estimates: a mapping or a Series by name, or plain numbers.
        scores: (rows, d), such that the estimates' error is about the mean of the rows. They are
            centred here, so for a mean give the values themselves. With `jacobian`, they are the
            (rows, q) moments at the estimates.
        cluster: Two arrays of labels, one label for each row.
        jacobian: (q, d), the mean derivative J of the moments.
        weight: (q, q), the GMM weight matrix A, needed where q > d. A row's influence is then
            -(J'AJ)⁻¹ J'A times its moments.
        zero: The estimates to test jointly against zero. Default: all, if there are several.
        null, small_sample, level: As in `twoway`.
    """
    null = written_out(null)
    settings = TwowaySettings(zero, null, small_sample, level)
    named = _named(estimates)
    moments = _finite("scores", scores)
    if moments.ndim not in (1, 2) or len(moments) <= len(named):
        raise InputError("scores needs one row for each observation, and more rows than estimates.")
    moments = moments.reshape(len(moments), -1)
    influence = (moments - moments.mean(axis=0)) / len(moments)
    if jacobian is not None:
        influence = influence @ _sensitivity(jacobian, weight, moments.shape[1], len(named)).T
    elif weight is not None or moments.shape[1] != len(named):
        raise InputError(
            f"There are {len(named)} estimates and {moments.shape[1]} columns of scores. Give one "
            "column for each estimate and no weight, or give the moments' jacobian."
        )
    crossing = _clusters(cluster, len(moments))
    tested = Restrictions.of(list(named), len(named), 0, zero, null)
    with session() as cautions:
        record = infer(named, influence, crossing, len(named), tested, small_sample)
    options = {"cluster": crossing.names, **vars(settings)}
    marks = [marks_in(f"cluster[{i}]", np.asarray(labels)) for i, labels in enumerate(cluster)]
    return conclude("twoway", {"settings": options, **record}, [*marks[0], *marks[1], *cautions])


def _finite(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} is empty, or has missing or infinite values.")
    return array


def _named(estimates: Any) -> dict[str, float]:
    if hasattr(estimates, "items"):
        names = [str(name) for name, _ in estimates.items()]
        values = _finite("estimates", [value for _, value in estimates.items()]).ravel()
    else:
        values = _finite("estimates", estimates).ravel()
        names = [f"theta{position + 1}" for position in range(len(values))]
    if len(set(names)) != len(values):
        raise InputError("estimates must give one number for each name, and no name twice.")
    return dict(zip(names, values, strict=True))


def _sensitivity(jacobian: Any, weight: Any, moments: int, estimates: int) -> np.ndarray:
    """-(J'AJ)⁻¹ J'A, by least squares, which does not square J's condition number."""
    slope = _finite("jacobian", jacobian)
    slope = slope.reshape(-1, 1) if slope.ndim < 2 else slope
    if slope.shape != (moments, estimates):
        raise InputError(f"jacobian must be {moments} moments by {estimates} estimates.")
    if weight is None and moments > estimates:
        raise InputError("With more moments than estimates, give the weight matrix that was used.")
    matrix = np.eye(moments) if weight is None else np.atleast_2d(_finite("weight", weight))
    if matrix.shape != (moments, moments):
        raise InputError(f"weight must be {moments} by {moments}.")
    try:
        root = np.linalg.cholesky((matrix + matrix.T) / 2).T
    except np.linalg.LinAlgError:
        raise InputError("weight must be positive definite.") from None
    lengths = np.maximum(np.linalg.norm(root @ slope, axis=0), np.finfo(float).tiny)
    solution, _, rank, _ = np.linalg.lstsq(root @ slope / lengths, -root, rcond=None)
    if rank < estimates:
        raise InputError("jacobian lacks full column rank, so the estimates are not identified.")
    return solution / lengths[:, None]


def _clusters(cluster: Any, rows: int) -> Crossing:
    if not isinstance(cluster, list | tuple) or [np.shape(c) for c in cluster] != [(rows,)] * 2:
        raise InputError(f"cluster must be a pair of arrays, each with {rows:,} labels.")
    first, second = (pd.factorize(pd.Series(labels))[0] for labels in cluster)
    if min(first.min(), second.min()) < 0:
        raise InputError("cluster has missing labels. Drop those rows, and estimate again.")
    return Crossing.of(first, second)
