"""The mean of a trait V among compliers, beside its mean in the sample.

A more lenient judge changes V(2D − 1) by 2V for a complier, and not at all for anyone else. So
UJIVE of V(2D − 1) on 2D − 1 is the mean of V, with the weights that the main estimate gives cases.
"""

from dataclasses import replace

import numpy as np

from akmvar.commands.iv.checklist.ratios import fit_exhibit
from akmvar.commands.iv.checklist.traits import Traits
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.sample.regressors import support


def compliers(traits: Traits, settings: IvSettings, plan: Plan) -> dict[str, dict[str, object]]:
    sample, values, weights = traits.sample, traits.values, traits.sample.data.weights
    if (flat := np.ptp(values, axis=0) == 0).any():
        raise InputError(f"{traits.names[int(flat.argmax())]!r} is the same in every row used.")
    sign, means = 2 * sample.treatment - 1, weights.mean(values)
    columns = np.column_stack([values * sign[:, None], sign])
    fit, found = fit_exhibit(sample, columns, means, settings, plan), {}
    shares = weights.scaled(weights.centred(values)) / len(values)
    for index, (name, mean) in enumerate(zip(traits.names, means, strict=True)):
        gap = moment = fit.moment(index, fit.main)
        if fit.main:
            # The sample's mean is estimated too, and from the same cases.
            scores = fit.scores_at(index, mean)
            net = scores - moment.values[1] * sample.cluster_sums(shares[:, index])
            gap = replace(moment, matrices=moment.matrices * (net @ net) / (scores @ scores))
        found[name] = {
            "estimate": moment.estimate,
            "se": moment.se,
            "se_kind": fit.kind,
            "df": moment.freedom,
            "mc_error": fit.mc_error(index),
            "sample_mean": mean,
            "difference": {
                "estimate": moment.estimate - mean,
                "se": gap.se,
                "p_value": gap.p_value(mean),
            },
            "rows": support(values[:, index]),
            "sample": sample.counts(),
        }
    return found
