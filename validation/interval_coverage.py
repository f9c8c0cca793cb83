"""Bias, standard errors and coverage of `decompose` on networks with known effects.

The thin network is LeaveOutTwoWay's test panel, in the folder AKMVAR_REFERENCE_DATA.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from coverage_designs import LAWS, Design, bottleneck, register, simulated, thin
from coverage_runs import L2CO_EVERY, RATIOS, STATISTICS, Runs, replicate
from scipy import stats
from tables import RESULTS, marked, table

LARGE = {
    "national": lambda: simulated("national", 52_000),
    "register": lambda: register(31_000),
    "regional": lambda: simulated("regional", 54_000),
}
SMALL = {"thin": lambda: thin(1.0), "bottleneck": lambda: bottleneck(1500, 4, 0.15)}
BOTTLENECK_LAWS = ("equal", "skewed, heavy", "career shocks")
RATIO_BAND, COVERAGE_BAND, LEAST_COVERAGE = (0.93, 1.15), (0.93, 0.97), 0.92


class Case:
    """One network under one law."""

    def __init__(self, network: str, law: str, design: Design, runs: Runs) -> None:
        self.labels, self.runs, self.large = [network, law], runs, network in LARGE
        # The bound on var_worker, and what rests on it, aim at the bound's own mean.
        self.truth = runs["estimate"].mean(axis=0)
        self.truth[:2] = design.truth[:2]
        self.errors = runs["estimate"] - self.truth
        self.spread, self.count = self.errors.std(axis=0, ddof=1), len(self.errors)
        self.coverage_error = np.sqrt(0.95 * 0.05 / self.count)

    def has(self, index: int, kind: str = "debiased") -> bool:
        return bool(np.isfinite(self.runs[kind][:, index]).any())

    def ratio(self, index: int, kind: str = "debiased") -> str:
        if not self.has(index, kind):
            return ""
        ratio = np.sqrt(np.nanmean(self.runs[kind][:, index] ** 2)) / self.spread[index]
        if kind != "debiased" or not self.large:
            return f"{ratio:.2f}"
        error = np.std(self.errors[:, index] ** 2) / self.spread[index] ** 2 / 2 / self.count**0.5
        return marked(ratio, ".2f", *RATIO_BAND, error)

    def covers(self, index: int, kind: str = "debiased") -> str:
        if not self.has(index, kind):
            return ""
        freedom = self.runs["df"][:, index] if kind == "debiased" else np.inf
        reach = stats.t.ppf(0.975, freedom) * self.runs[kind][:, index]
        covered = np.mean(np.abs(self.errors[:, index]) <= reach)
        band = COVERAGE_BAND if self.large else (LEAST_COVERAGE, 1)
        return marked(
            covered, ".1%", *(band if kind == "debiased" else (0, 1)), self.coverage_error
        )

    def both(self, index: int) -> str:
        return f"{self.ratio(index)}, {self.covers(index)}" if self.has(index) else ""

    def q1_covers(self, index: int) -> str:
        low, high = (self.runs[end][:, index] for end in ("q1_low", "q1_high"))
        inside = ((low <= self.truth[index]) & (self.truth[index] <= high))[np.isfinite(low)]
        return f"{inside.mean():.1%}" if 2 * len(inside) > self.count else ""

    def share(self, key: str) -> str:
        return f"{self.runs[key].mean():.0%}"

    def bias(self, key: str, index: int) -> str:
        return f"{(self.runs[key][:, index].mean() - self.truth[index]) / self.spread[index]:+.2f}"


def cases(designs: dict[str, Design], replications: int, kept: Path | None) -> Iterator[Case]:
    for number, (network, design) in enumerate(designs.items()):
        for position, law in enumerate(LAWS):
            if network == "bottleneck" and law not in BOTTLENECK_LAWS:
                continue
            path = kept / f"{network}-{position}-{replications}.npz" if kept else None
            if path and path.exists():
                runs = dict(np.load(path))
            else:
                seed = len(LAWS) * number + position
                runs = replicate(design, LAWS[law], replications, seed, network in SMALL)
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    np.savez(path, **runs)
            case = Case(network, law, design, runs)
            print(*case.labels, *map(case.both, range(len(STATISTICS))), sep=" | ", flush=True)
            yield case


def report(designs: dict[str, Design], found: list[Case], replications: int) -> str:
    def by_case(header: list[str], cells, chosen: list[Case] = found) -> str:
        return table(["network", "errors", *header], [c.labels + cells(c) for c in chosen])

    sizes = [
        [name, *(f"{n:,}" for n in (d.panel.rows, d.panel.workers, d.panel.movers, d.panel.firms))]
        for name, d in designs.items()
    ]
    components, small = list(STATISTICS[:3]), [case for case in found if not case.large]
    debiased = by_case(components, lambda c: [c.both(i) for i in range(3)])
    quoted = by_case(
        list(RATIOS), lambda c: [c.both(i) for i in range(3, 7)], [c for c in found if c.has(3)]
    )
    curved = by_case(
        ["stayers", "eigenvalue", *components],
        lambda c: [c.share("of_stayers"), c.share("warned"), *map(c.q1_covers, range(3))],
        small,
    )
    others = by_case(
        ["L2CO ratio", "smoothed ratio", "smoothed covers", "called off"],
        lambda c: [
            *(c.ratio(0, "l2co"), c.ratio(0, "smoothed"), c.covers(0, "smoothed")),
            c.share("smoothed_off") * c.has(0, "smoothed"),
        ],
    )
    biases = by_case(
        ["var_firm, plug-in", "corrected", "cov, plug-in", "corrected"],
        lambda c: [c.bias(key, i) for i in range(2) for key in ("plug_in", "estimate")],
    )
    return f"""# Worker-firm components: standard errors, coverage and bias

`python validation/interval_coverage.py --replications {replications}`

Each network keeps its effects. Every replication has new errors and new random draws, and takes
the sketched path with its default settings. An error is a match effect plus a shock that is AR(1)
within the match. Its scale follows what the row names. "Skewed, heavy" is lognormal, and "career
shocks" adds a shock that carries over from job to job, with workers as clusters; in both, the scale
follows firm pay. The thin network is LeaveOutTwoWay's test panel (Raffaele Saggio), with simulated
effects. The bottleneck is two markets that four workers cross between.

{table(["network", "rows", "workers", "movers", "firms"], sizes)}

## The debiased standard error

Each cell has the root mean square standard error over the true one, and the coverage of the 95%
interval. The aims are 0.93-1.15 and 93-97% from 20,000 movers, and a coverage of 92% below that.
A bold figure misses its aim by more than two simulation errors. That error is
{found[0].coverage_error:.1%} for a coverage, and at least {(2 * replications) ** -0.5:.3f} for a \
ratio. var_worker is an upper bound, so
its interval, and those of the shares and the correlation, are held against their own means.

{debiased}

{quoted}

## Warnings, and the q = 1 interval

How often the output warns that stayers cannot be compared with movers, and of a large eigenvalue.
Then the coverage of the q = 1 interval, where it is mostly given.

{curved}

## The other kinds, for var_firm

L2CO is from one replication in {L2CO_EVERY}. "Called off" is how often the output says that the
smoothed standard error of some component is off.

{others}

## Bias

In true standard errors of the corrected estimate. The simulation error is \
{replications**-0.5:.2f}.

{biases}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--keep", type=Path, help="a folder of finished cases, to resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    designs = {name: Design(make()) for name, make in (LARGE | SMALL).items()}
    found = list(cases(designs, arguments.replications, arguments.keep))
    text = report(designs, found, arguments.replications)
    (RESULTS / "interval_coverage.md").write_text(text, "utf-8")


if __name__ == "__main__":
    main()
