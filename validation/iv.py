"""The size and power of the tests of `akmvar iv`, in Designs I to III."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from iv_designs import Draw, binned, binned_estimand, homogeneous, saturated
from tables import RESULTS

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.jackknife import fit_cjive, fit_ujive
from akmvar.commands.iv.moment import Moment
from akmvar.engine.plan import Plan

DESIGNS: dict[str, Callable[[np.random.Generator], Draw]] = {
    **{f"I, {count}": partial(homogeneous, count=count) for count in (50, 100, 150)},
    "II": partial(saturated, signed=False),
    "III": binned,
    "II, ±1": partial(saturated, signed=True),
}
FORMS = ("L3CO, unbiased", "L3CO, non-negative", "L2CO")
ROWS = ("TSLS", "CJIVE", *FORMS, *(f"{form}, centred" for form in FORMS))
_L3CO = [(6.3, 5.0, 5.0, 4.8, 4.1, 4.8), (10.4, 9.1, 9.4, 9.4, 8.0, 9.4)]
PUBLISHED = {  # per cent, at the 5% and the 10% level
    "TSLS": [(53.7, 92.3, 99.7, 59.6, 47.5, 59.6), (66.5, 96.8, 99.9, 71.7, 60.7, 71.7)],
    "CJIVE": [(7.9, 22.3, 53.4, 10.0, 11.3, 10.0), (15.5, 31.4, 63.3, 15.8, 19.7, 15.8)],
    **dict.fromkeys(FORMS[:2], _L3CO),
}
PUBLISHED_REPLICATIONS = 1000
PLAN = Plan(("l3co", "l2co"), exact=True)
SHIFTS = np.arange(-40, 41) / 20  # the tested value less the true one


def linear_moment(sample: IvDesign, instrument: np.ndarray) -> Moment:
    """Σ z(y − βx), with the cluster-robust variance under each null."""
    scores = np.array([sample.cluster_sums(instrument * column) for column in sample.net.T])
    return Moment(scores.sum(axis=1), (scores @ scores.T)[None])


def replicate(draw: Draw) -> tuple[np.ndarray, bool, bool]:
    """Each row's p-value at each shift; whether L3CO ridged; whether it was negative."""
    sample = draw.sample()
    fit = plain = fit_ujive(sample, PLAN, centre=False)
    centred = fit_ujive(sample, replace(PLAN, se=()), centre=True).fit.estimate
    if not np.allclose(centred, plain.fit.estimate, rtol=1e-9):  # in Designs I and II, B1 = 0
        fit = fit_ujive(sample, PLAN, centre=True)
    instruments = sample.first_stage, fit_cjive(sample, PLAN).leniency()
    moments = [linear_moment(sample, instrument) for instrument in instruments]
    for ujive in (plain, fit):
        triples, *others = (ujive.moment(0, v) for v in ujive.fit.correction.variances.values())
        moments += [replace(triples, matrices=triples.matrices[:1]), triples, *others]
    weights = np.array([1, moments[2].origin - draw.effect])
    return (
        np.array([[moment.p_value(draw.effect + s) for s in SHIFTS] for moment in moments]),
        plain.fit.correction.diagnostics["ridged_l3co_blocks"] > 0,
        weights @ moments[2].matrices[0] @ weights < 0,
    )


def size_table(rates: np.ndarray, position: int, replications: int) -> tuple[str, list[float]]:
    """`rates` is (designs, rows). Also each gap from the paper, in standard errors."""
    lines, gaps = [["test", *DESIGNS], ["---"] * (len(DESIGNS) + 1)], []
    for name, ours in zip(ROWS, rates.T, strict=True):
        cells = [f"{100 * rate:.1f}" for rate in ours]
        for index, printed in enumerate(PUBLISHED[name][position] if name in PUBLISHED else ()):
            pooled = (ours[index] + printed / 100) / 2
            variance = pooled * (1 - pooled) * (1 / replications + 1 / PUBLISHED_REPLICATIONS)
            gaps.append(abs(ours[index] - printed / 100) / np.sqrt(variance))
            cells[index] += f" ({printed})" + " †" * int(gaps[-1] > 2) + "†" * int(gaps[-1] > 3)
        lines.append([name, *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines), gaps


def plot_power(rates: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 2.9), layout="constrained")
    panels = figure.subplots(1, len(DESIGNS), sharey=True)
    for panel, design, curves in zip(panels, DESIGNS, rates, strict=True):
        for row, style in [(0, "C7:"), (1, "C1--"), (3, "C0-"), (6, "C2-."), (4, "C3-")]:
            panel.plot(SHIFTS, curves[row], style, label=ROWS[row], linewidth=1.2)
        panel.axhline(0.05, color="0.8", linewidth=0.8, zorder=0)
        panel.set(title=f"Design {design}", xlabel="tested less true effect", ylim=(0, 1.02))
    panels[0].set_ylabel("rejected at 5%")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(RESULTS / "iv_power.png", dpi=80)


def simulate(design: int, replications: int) -> list[np.ndarray]:
    draw = list(DESIGNS.values())[design]
    found = [replicate(draw(np.random.default_rng([design, r]))) for r in range(replications)]
    return [np.array(part) for part in zip(*found, strict=True)]


def write(runs: list[list[np.ndarray]]) -> None:
    p_values, ridged, negative = (np.array(part) for part in zip(*runs, strict=True))
    replications = ridged.shape[1]
    rates = [np.mean(p_values < level, axis=1) for level in (0.05, 0.1)]
    (five, gaps), (ten, more) = (
        size_table(rate[..., len(SHIFTS) // 2], position, replications)
        for position, rate in enumerate(rates)
    )
    beyond = [int(np.sum(np.array(gaps + more) > limit)) for limit in (2, 3)]
    with_ridge, below_zero = (", ".join(map(str, n.sum(axis=1))) for n in (ridged, negative))
    plot_power(rates[0])
    report = f"""# Judge designs: how often a true null is rejected, in per cent

`python validation/iv.py --replications {replications}`

In brackets are Tables 1 to 3 of Kolesár, Min, Wang and Zhang, from 1,000 replications. They do not
say which form of L3CO they use, so their row stands beside both. Of {len(gaps + more)} rates, \
{beyond[0]} differ from theirs by
more than two standard errors of the difference (†), and {beyond[1]} by more than three (††).
The default of `akmvar iv` is centred. It is the non-negative L3CO where no block is ridged, and the
[debiased standard error](iv_debiased.md) elsewhere.

## At the 5% level

{five}

## At the 10% level

{ten}

In the order of the columns, L3CO ridged some block in {with_ridge} replications.
Its unbiased form was negative in {below_zero}, where its absolute value is used.

## Power

![Power curves](iv_power.png)

## How the text was read

- Every test imposes the null in its variance. Regressors are drawn anew in each replication.
- CJIVE partials the controls out on the whole sample, and then leaves the cluster out.
- Design I: t_n is √(30/(√d_z n)). The number after "I" is d_z = d_w. Cluster effects absorb the
  means, so centring changes nothing.
- Design II: π, γ and δ are positive in the same half of the states. As printed, the design does not
  give the paper's TSLS row. The code of Yap's study, which it adapts, has a treatment of ±1, and
  σ_ε as a standard deviation. The last column has those, and γ and δ signed as σ_ξ is. That was the
  best of about 35 readings, so it is a fit and not a replication.
- Design III: each cluster draws S₂ uniformly and independently.
  The estimand is {binned_estimand():.4f}.
"""
    (RESULTS / "iv.md").write_text(report, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    replications = parser.parse_args().replications
    write([simulate(design, replications) for design in range(len(DESIGNS))])


if __name__ == "__main__":
    main()
