"""The record of a two-way analysis, from estimates and each row's influence on them."""

import numpy as np
from scipy.special import chdtrc, ndtr

from akmvar.commands.twoway.record import Coefficient, JointTest, SmallSample, TwowayRecord
from akmvar.commands.twoway.restrictions import Restrictions
from akmvar.commands.twoway.variance import Crossing, Variances, small_sample_factors, variances
from akmvar.errors import InputError
from akmvar.runtime import warn

_FEW_CLUSTERS = 10
_KINDS = ("first", "second", "usual")


def infer(
    estimates: dict[str, float],
    influence: np.ndarray,
    clusters: Crossing,
    parameters: int,
    tested: Restrictions,
    small_sample: SmallSample,
) -> TwowayRecord:
    counts = clusters.counts
    for name, count in zip(clusters.names, counts, strict=False):
        if count < 2:
            raise InputError(f"Two-way clustering needs two or more clusters of {name!r}, not one.")
    factors = small_sample_factors(clusters, parameters, small_sample)
    found = variances(influence, clusters, factors)
    table = _coefficients(estimates, found, tested.nulls)
    joint = _joint(estimates, found, tested) if len(tested.values) else None
    if min(counts) < _FEW_CLUSTERS:
        warn(
            "inference.few_clusters",
            f"One dimension has fewer than {_FEW_CLUSTERS} clusters. The theory needs many in "
            "both, so intervals may be too short.",
        )
    return TwowayRecord(
        sample={
            "rows": len(influence),
            "dropped": {},
            "clusters_first": counts[0],
            "clusters_second": counts[1],
            "cells": counts[2],
        },
        diagnostics={
            "parameters": parameters,
            "small_sample_factors": dict(zip(("first", "second", "cell"), factors, strict=True)),
        },
        coefficients=table,
        covariance=dict(zip(_KINDS, found.matrices(), strict=True)),
        joint=joint,
    )


def _coefficients(
    estimates: dict[str, float], found: Variances, nulls: np.ndarray
) -> dict[str, Coefficient]:
    table: dict[str, Coefficient] = {}
    for (name, estimate), null, se, (first, second, usual) in zip(
        estimates.items(), nulls, found.standard_errors(), found.diagonals().T, strict=True
    ):
        table[name] = {
            "estimate": estimate,
            "se": se,
            "se_first": np.sqrt(first),
            "se_second": np.sqrt(second),
            "se_usual": np.sqrt(usual) if usual >= 0 else None,
            "null": null,
            "p_value": 2 * ndtr(-abs(estimate - null) / se) if se else None,
        }
    if negative := [name for name, row in table.items() if row["se_usual"] is None]:
        warn(
            "inference.negative_two_way",
            "The usual two-way variance is negative for some coefficients, so se_usual is "
            "undefined and se is the larger one-way error.",
            details=", ".join(negative),
        )
    if flat := [name for name, row in table.items() if not row["se"]]:
        warn(
            "inference.undefined",
            "Some scores cancel within every cluster of both dimensions, so their standard error "
            "is zero and supports no test.",
            details=", ".join(flat),
        )
    return table


def _joint(estimates: dict[str, float], whole: Variances, tested: Restrictions) -> JointTest:
    used, count = np.count_nonzero(tested.matrix, axis=0) > 0, len(tested.values)
    found = whole.of(tested.matrix)
    distance = tested.matrix @ np.array(list(estimates.values())) - tested.values
    statistics = found.wald_statistics(distance)
    if infinite := [kind for kind, s in zip(_KINDS, statistics, strict=True) if np.isinf(s)]:
        warn(
            "inference.singular_joint_test",
            f"In the joint test the {' and the '.join(infinite)} Wald statistic is undefined: its "
            "variance is singular or negative. "
            + ("None is left." if len(infinite) == 3 else "The test takes the least of the rest."),
        )
    statistic, errors = min(statistics), found.standard_errors()
    bonferroni = min(1.0, 2 * count * ndtr(-max(abs(distance) / errors))) if errors.all() else None
    return {
        "terms": [name for name, among in zip(estimates, used, strict=True) if among],
        "matrix": tested.matrix[:, used],
        "values": tested.values,
        "restrictions": count,
        "statistic": statistic,
        "p_value": chdtrc(count, statistic) if np.isfinite(statistic) else None,
        "p_value_bonferroni": bonferroni,
        "statistic_first": statistics[0],
        "statistic_second": statistics[1],
        "statistic_usual": statistics[2],
    }
