"""How strong the first stage is, who the judges are, and how treatment follows their leniency."""

import math

import numpy as np

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.record import Cases, FirstStage, Judges, Leniency
from akmvar.runtime import warn

_STRONG_T = 4.14  # Mikusheva and Sun's cut-off, here with a variance that is no smaller
_STRONG_EXCESS = 9  # of (F − 1)√K: for one instrument, the usual F of 10
_FEW_INSTRUMENTS = 10
_MOST_BINS, _TAIL = 14, 0.01


def classical(sample: IvDesign) -> FirstStage:
    """What needs no leave-out fit. With several treatments, `f` is the least conditional F."""
    found = FirstStage(f=sample.conditional_f.min())
    if sample.treatments > 1:
        found["conditional_f"] = dict(
            zip(sample.treatment_names, sample.conditional_f, strict=True)
        )
    if judges := sample.instruments.sets:
        found["judges"] = {name: _judges(codes) for name, codes in judges.items()}
    return found


def _judges(codes: np.ndarray) -> Judges:
    cases = np.bincount(codes)
    cases = cases[cases > 0]
    loads = Cases(fewest=cases.min(), median=np.median(cases), mean=cases.mean(), most=cases.max())
    return Judges(count=len(cases), cases=loads)


def add_verdict(found: FirstStage, sample: IvDesign) -> None:
    """By the leave-out t statistic, or without one, by F."""
    if found.get("signal", math.inf) <= 0:
        found["strong"] = False
        found["reason"] = "the leave-out fit does not predict the treatment at all"
        return
    if "t" in found:
        name, value, needed = "t", found["t"], _STRONG_T
    else:
        name, value = "the least conditional F" if sample.treatments > 1 else "F", found["f"]
        needed = 1 + _STRONG_EXCESS / math.sqrt(sample.spare_instruments)
    found["strong"] = strong = bool(value >= needed)
    found["reason"] = f"{name} is {value:.2f}, {'over' if strong else 'under'} {needed:.2f}"


def warn_of_weakness(found: FirstStage, sample: IvDesign) -> None:
    if found["strong"]:
        return
    advice = " Rely on the LM set, even if it is unbounded."
    if sample.rank < _FEW_INSTRUMENTS:
        advice = (
            " The LM set is safer, but with so few instruments it can be too narrow. If rows "
            "are independent, use the Anderson-Rubin set (--tests ar)."
        )
    warn(
        "inference.weak_instruments",
        f"The instruments are weak: in the first stage, {found['reason']}. The estimates and "
        f"their standard errors may mislead.{advice * (sample.treatments == 1)}",
    )


def binned(sample: IvDesign, leniency: np.ndarray) -> Leniency:
    """The cases in bins of leniency, and their treatment net of the controls, plus its mean."""
    weights = sample.data.weights
    edges = _round_edges(*np.quantile(leniency, [_TAIL, 1 - _TAIL]))
    # Leniencies that tie on an edge stay together, whatever rounding a solver leaves in them.
    bins = np.searchsorted(edges[1:-1], leniency + 1e-7 * (edges[1] - edges[0]))
    treatment = weights.unscaled(sample.net_treatment) + weights.mean(sample.treatment)
    mass = np.ones(len(bins)) if weights.values is None else weights.values

    def sums(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(bins, values, len(edges) - 1)

    with np.errstate(invalid="ignore"):
        means, rates = (sums(mass * values) / sums(mass) for values in (leniency, treatment))
    spread = math.sqrt(weights.mean((leniency - weights.mean(leniency)) ** 2))
    return Leniency(
        sd=spread, edges=edges, counts=sums(None), weights=sums(mass), means=means, treatment=rates
    )


def _round_edges(low: float, high: float) -> np.ndarray:
    """Equal bins that cover this range, of a width such as 0.02, 0.05 or 0.1."""
    least = (high - low) / (_MOST_BINS - 1) or abs(high) or 1.0
    power = math.floor(math.log10(least))
    width = min(step * 10.0**power for step in (1, 2, 5, 10) if step * 10.0**power >= least)
    return np.round(np.arange(math.floor(low / width), high // width + 2) * width, -power)
