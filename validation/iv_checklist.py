"""The size of the tests of balance, compliers, monotonicity and groups, and of tests with weights.

Each design is set up once, and then meets many draws of the cases.
"""

import argparse
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import ndtr
from tables import RESULTS, marked, table

from akmvar.commands.iv.analysis import Analysis
from akmvar.commands.iv.checklist.balance import balance
from akmvar.commands.iv.checklist.compliers import compliers
from akmvar.commands.iv.checklist.monotonicity import monotonicity
from akmvar.commands.iv.checklist.traits import Traits
from akmvar.commands.iv.design import build_design
from akmvar.commands.iv.groups import Groups
from akmvar.commands.iv.record import IvSettings
from akmvar.commands.test.statistics import Tester
from akmvar.engine import sandwich
from akmvar.engine.plan import Plan
from akmvar.formula.terms import Factors
from akmvar.io import open_source
from akmvar.runtime import session
from akmvar.sample.regression import load
from akmvar.student import critical_value

ROWS, EFFECT = 3000, 0.5
TRAITS = ["normal", "skewed", "rare", "risk"]
SETTINGS = IvSettings(*[None] * 5, ("ujive",), ("lm",), 0.95, EFFECT, True, ("debiased",))


class Courts(NamedTuple):
    judges: int
    courts: int
    docket: int  # cases in a cluster
    spread: float  # of the log weights


DESIGNS = {
    "20 judges": Courts(20, 4, 5, 0),
    "20 judges, weights": Courts(20, 4, 5, 1),
    "500 judges": Courts(500, 50, 1, 0),
    "500 judges, weights": Courts(500, 50, 1, 1),
}


class Study:
    """A case is treated if its uniform `u` is under its judge's rate, from 0.15 to 0.85."""

    def __init__(self, design: Courts, seed: int) -> None:
        self.rng = rng = np.random.default_rng([5, seed])
        self.day, judge = np.arange(ROWS) // design.docket, rng.permutation(ROWS) % design.judges
        self.court = judge % design.courts
        self.rate = rng.permutation(np.linspace(0.15, 0.85, design.judges))[judge]
        columns = {"judge": judge, "court": self.court, "day": self.day}
        columns |= {"y": rng.normal(size=ROWS), "d": self.rate, "half": rng.permutation(ROWS) % 2}
        source = open_source(columns | {"w": np.exp(design.spread * rng.normal(size=ROWS))})
        roles = {"controls": (None, "court"), "instruments": (None, "judge")}
        cluster, weights = ["day"] * (design.docket > 1), "w" if design.spread else None
        self.sample = build_design(load(source, ["y", "d"], roles, cluster, weights))
        self.halves = Factors("half", source) if design.judges < 100 else None
        leniency = self.sample.data.weights.scaled(self.sample.first_stage)
        self.risk = leniency @ self.rate**3 / 3 / (leniency @ self.rate)  # compliers' mean of u²

    def noise(self) -> np.ndarray:
        own, shared = self.rng.normal(size=(2, ROWS))
        return np.sqrt(0.7) * own + np.sqrt(0.3) * shared[self.day]

    def replicate(self, seed: int) -> dict[str, bool]:
        """Whether each true null is rejected at 5%."""
        u, plan = ndtr(self.noise()), Plan(("debiased",), False, seed=seed, exact_blocks=True)
        d = 1.0 * (u < self.rate)
        y = EFFECT * d + u + (np.exp(0.5 * self.noise()) - np.exp(0.125)) * (0.5 + self.rate)
        data = replace(self.sample.data, numbers=np.column_stack([y, d]))
        sample = replace(self.sample, data=data)
        columns = [self.noise(), np.exp(self.noise()), self.noise() > 1.88, u**2]
        traits = Traits(sample, TRAITS, np.column_stack(columns))
        balanced, means = balance(traits, SETTINGS, plan), compliers(traits, SETTINGS, plan)
        # Only always-takers and never-takers have the outcome 0, so its two masses are zero.
        kinds = np.where(abs(u - 0.5) > 0.35, 0, 1 + (self.noise() > 0))
        masses, risk = monotonicity(sample, kinds, SETTINGS, plan), means["risk"]
        p_values = {
            "Effect: LM test": Analysis(sample, SETTINGS, plan, False).outcomes[0].p_values["lm"],
            **{f"Balance: {name}": own["p_value"] for name, own in balanced["traits"].items()},
            "Balance: joint": balanced["joint"]["p_value"],
            **{f"Compliers: {name}": means[name]["difference"]["p_value"] for name in TRAITS[:3]},
            "Monotonicity: a mass of zero": masses["treated"][0]["p_value"],
            "Monotonicity: all": masses["p_value"],
        }
        if self.halves:
            groups = Groups(data, self.halves, 1).estimate(SETTINGS, plan)
            p_values["Groups: difference"] = groups[1]["less_first"]["y"]["p_value"]
        p_values["`test`: no judge effects"] = self.restrictions(plan)
        missed = abs(risk["estimate"] - self.risk) > critical_value(0.95, risk["df"]) * risk["se"]
        return {name: p < 0.05 for name, p in p_values.items()} | {"Compliers: risk": missed}

    def restrictions(self, plan: Plan) -> float:
        sample, data = self.sample, self.sample.data
        controls = data.regressors["controls"]
        tester = Tester(sample.full, sample.operators, controls, sample.clusters, data.weights)
        y = np.sin(self.court) + (0.5 + self.rate) * self.noise()
        return tester.run(y, plan).tests["debiased"]["p_value"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    replications, rates = parser.parse_args().replications, {}
    error = np.sqrt(0.0475 / replications)
    for seed, (name, design) in enumerate(DESIGNS.items()):
        study, found = Study(design, seed), []
        for index in range(replications):
            with session(threads=1), patch.object(sandwich, "_MOST_TASKS", 1):
                found.append(study.replicate(index))
        for test in found[0]:
            rate = np.mean([each[test] for each in found])
            rates.setdefault(test, {})[name] = marked(rate, ".1%", 0, 0.05, error)
    rows = [[test, *(rates[test].get(name, "") for name in DESIGNS)] for test in sorted(rates)]
    report = f"""# The judge-design checklist: how often a true null is rejected, at the 5% level

`python validation/iv_checklist.py --replications {replications}`

There are {ROWS:,} cases. With 20 judges they come in clusters of 5, which share 30% of the variance
of every shock. With 500 judges, each has 6 independent cases. Judges treat between 15% and 85% of
cases. Weights are log-normal with σ = 1, and the errors' variances do not follow them. The outcome
is skewed and heteroskedastic. Standard errors are the debiased ones, with the 4 probes
that large data get, where data of this size would get 32.

Three traits are unrelated to being a complier: a normal one, a log-normal one, and a dummy for 3%
of cases. For these, "Compliers" tests the difference from the sample's mean. The trait `risk`
decides who is treated, and its row counts 95% intervals that miss the compliers' true mean. Two of
the six masses in the test of monotonicity are zero. The groups are random halves of the cases, so
they share clusters.

The simulation error is {error:.1%}. Bold marks a rate more than twice that above 5%.

{table(["test", *DESIGNS], rows)}
"""
    (RESULTS / "iv_checklist.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
