"""Networks with known effects, and errors to put on them."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

import akmvar
from akmvar.io import open_source
from akmvar.models.network.equations import Network
from akmvar.models.network.fit import NetworkFit
from akmvar.sample.panel import read_panel
from benchmarks.register import make_register

Columns = dict[str, np.ndarray]
_NAMES = ("worker", "firm", "year", "true_worker", "true_firm")


class Law(NamedTuple):
    """A match effect, plus a shock that is AR(1) within the match."""

    follows: str | None = None  # what the errors' scale depends on
    shocks: Callable[[np.random.Generator, int], np.ndarray] = np.random.Generator.standard_normal
    career: float = 0.0  # the size of a further shock, which carries over from job to job
    cluster: str = "match"


def skewed(rng: np.random.Generator, size: int) -> np.ndarray:
    """Lognormal, with a skewness of 2.3 and an excess kurtosis of 10."""
    spread = np.exp(0.6**2)
    return (np.exp(0.6 * rng.standard_normal(size)) / np.sqrt(spread) - 1) / np.sqrt(spread - 1)


LAWS = {
    "equal": Law(),
    "firm pay": Law("firm pay"),
    "worker pay": Law("worker pay"),
    "firm size": Law("firm size"),
    "noisier stayers": Law("staying"),
    "skewed, heavy": Law("firm pay", skewed),
    "career shocks": Law("firm pay", career=0.15, cluster="worker"),
}


def simulated(graph: str, workers: int, seed: int = 0) -> Columns:
    table = akmvar.simulate(workers=workers, graph=graph, seed=seed)
    return {name: table[name].to_numpy() for name in _NAMES}


def register(workers: int) -> Columns:
    columns = make_register(workers)
    return {name: columns[name] for name in _NAMES}


def thin(share: float) -> Columns:
    """A random share of the workers in LeaveOutTwoWay's test panel, with simulated effects."""
    table = pq.read_table(Path(os.environ["AKMVAR_REFERENCE_DATA"], "leave_out_two_way.parquet"))
    worker, firm, year = (
        np.unique(table[name].to_numpy(), return_inverse=True)[1] for name in _NAMES[:3]
    )
    rng = np.random.default_rng(0)
    true_firm = 0.15 * rng.normal(size=firm.max() + 1)[firm]
    sorting = 0.5 * np.bincount(worker, true_firm) / np.bincount(worker)
    true_worker = (0.35 * rng.normal(size=len(sorting)) + sorting)[worker]
    kept = (rng.random(len(sorting)) < share)[worker]
    columns = (worker, firm, year, true_worker, true_firm)
    return {name: values[kept] for name, values in zip(_NAMES, columns, strict=True)}


def bottleneck(workers: int, crossing: int, gap: float) -> Columns:
    """Two markets whose mean firm effects differ by `gap`, with a few workers who cross."""
    sides = [simulated("mixed", workers, seed) for seed in (1, 2)]
    for index, side in enumerate(sides):
        side["worker"], side["firm"] = (side[name] + index * workers for name in _NAMES[:2])
        side["true_firm"] = side["true_firm"] - side["true_firm"].mean() + index * gap
    rng, parts = np.random.default_rng(0), []
    for worker in 2 * workers + np.arange(crossing):
        effect = 0.35 * rng.normal()
        for index, side in enumerate(sides):  # three years in each, at the firm of a random row
            row = rng.integers(len(side["firm"]))
            spell = {name: side[name][[row] * 3] for name in _NAMES}
            spell["worker"][:], spell["true_worker"][:] = worker, effect
            parts.append(spell | {"year": 3 * index + np.arange(3)})
    return {name: np.concatenate([part[name] for part in sides + parts]) for name in _NAMES}


class Design:
    """The leave-out sample of a network. Its effects stay fixed, and its errors are redrawn."""

    def __init__(self, columns: Columns) -> None:
        effects = ["true_firm", "true_worker"]
        panel = read_panel(open_source(columns), "worker", "firm", effects, keep_rows=True)
        self.panel, self.network = panel, Network(panel)
        self.truth = np.array([*panel.variance[0], panel.variance[1, 1]])
        order = np.lexsort((columns["year"], columns["worker"]))
        order = order[panel.row_match[order] >= 0]
        self.rows = {name: values[order] for name, values in columns.items()}
        self.match = panel.row_match[order]
        self.signal = self.rows["true_worker"] + self.rows["true_firm"]

    def outcome(self, rng: np.random.Generator, law: Law) -> np.ndarray:
        shocks, rows = partial(law.shocks, rng), len(self.match)
        errors = 0.10 * shocks(self.panel.matches)[self.match]
        errors += 0.12 * _serial(shocks(rows), self._match_ages, 0.5)
        if law.career:
            errors += law.career * _serial(shocks(rows), self._career_ages, 0.9)
        return self.signal + self._scales[law.follows][self.match] * errors

    def fit(self, outcome: np.ndarray) -> NetworkFit:
        """What reading these rows would give, without pruning the network again."""
        mean = np.bincount(self.match, outcome) / self.panel.count
        within = np.bincount(self.match, (outcome - mean[self.match]) ** 2)
        panel = replace(self.panel, mean=mean[:, None], within=within[:, None, None])
        return NetworkFit(panel, self.network)

    @cached_property
    def _match_ages(self) -> list[np.ndarray]:
        return _by_age(self.match)

    @cached_property
    def _career_ages(self) -> list[np.ndarray]:
        return _by_age(self.rows["worker"])

    @cached_property
    def _scales(self) -> dict[str | None, np.ndarray]:
        """Of each match's errors, with a mean square of one."""
        panel = self.panel
        firm, worker = ((panel.mean - panel.grand_mean) / np.sqrt(panel.variance.diagonal())).T
        staying = np.arange(panel.matches) >= panel.worker_offsets[panel.movers]
        scales = {
            None: np.ones(panel.matches),
            "firm pay": 0.4 + np.abs(firm),
            "worker pay": np.exp(0.4 * worker),
            "firm size": 0.5 + 3 / np.sqrt(np.bincount(panel.firm)[panel.firm]),
            "staying": np.where(staying, 2.0, 1.0),
        }
        return {name: scale / np.sqrt(np.mean(scale**2)) for name, scale in scales.items()}


def _by_age(unit: np.ndarray) -> list[np.ndarray]:
    """The second row of each unit, then the third, and so on."""
    index = np.arange(len(unit))
    age = index - np.maximum.accumulate(index * np.append(True, unit[1:] != unit[:-1]))
    return [np.flatnonzero(age == step) for step in range(1, age.max() + 1)]


def _serial(shocks: np.ndarray, ages: list[np.ndarray], persistence: float) -> np.ndarray:
    for at in ages:
        shocks[at] = persistence * shocks[at - 1] + np.sqrt(1 - persistence**2) * shocks[at]
    return shocks
