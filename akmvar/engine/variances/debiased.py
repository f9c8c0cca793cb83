"""The smoothed variance, corrected by what the residuals show beyond the working model."""

import numpy as np

from akmvar.engine.sandwich import SandwichTerms
from akmvar.engine.variances import Evidence, Variance, satterthwaite


def variance(evidence: Evidence) -> Variance:
    return from_terms(evidence.sandwich)


def from_terms(terms: SandwichTerms) -> Variance:
    smoothed, trace, correction, noise = terms
    matrices = np.array([smoothed + correction, trace])
    # A variance that is small by chance must not lose its degrees of freedom as well.
    sizes = np.max([*matrices, smoothed], axis=0).diagonal()
    return Variance(matrices, freedom=satterthwaite(sizes, noise))
