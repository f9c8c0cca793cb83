"""Designs I to III of Kolesár, Min, Wang and Zhang, section 5. Each draws one data set."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import eval_hermitenorm, ndtr

from akmvar.commands.iv.design import IvDesign, build_design
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Clusters, Regressors

SIZE = 4  # rows in a cluster


class Draw(NamedTuple):
    outcome: np.ndarray
    treatment: np.ndarray
    controls: Regressors
    instruments: Regressors
    effect: float

    def sample(self) -> IvDesign:
        rows, numbers = (
            np.arange(len(self.outcome)),
            np.column_stack([self.outcome, self.treatment]),
        )
        roles = {"controls": self.controls, "instruments": self.instruments}
        clusters = [Clusters.of(rows // SIZE)]
        return build_design(RegressionData(numbers, ["y", "x"], roles, clusters, rows, {}))


def homogeneous(rng: np.random.Generator, count: int) -> Draw:
    """Design I, with `count` instruments and as many controls."""
    clusters, effect, rho = 150, 0.3, 0.5
    n, cluster = SIZE * clusters, np.repeat(np.arange(clusters), SIZE)
    z = np.sqrt(0.5) * (rng.normal(size=(clusters, count))[cluster] + rng.normal(size=(n, count)))
    base = rng.normal(size=(n, 1))
    w = np.hstack(
        [
            eval_hermitenorm(np.arange(1, 5), base),
            base * (rng.integers(2, size=(n, count - 4)) - 0.5),
        ]
    )
    shared = np.sqrt((1 - rho**2) * (0.2 + base[:, 0] ** 2) / 2.4) * rng.normal(size=n)
    lags = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
    fresh = (rho * rng.normal(size=(2, n)) + shared).reshape(2, clusters, SIZE)
    u, v = (fresh @ np.tril(0.7**lags).T).reshape(2, n)
    alpha, xi = (rng.normal(size=(2, clusters)) + np.arange(1, clusters + 1) / clusters)[:, cluster]
    index = w.sum(axis=1) / np.sqrt(count)
    x = z.sum(axis=1) * np.sqrt(30 / (np.sqrt(count) * n)) + index + xi + v
    names = list(map(str, range(count)))
    controls, instruments = Regressors({"cluster": cluster}, w, names), Regressors({}, z, names)
    return Draw(effect * x + index + alpha + u, x, controls, instruments, effect)


def saturated(rng: np.random.Generator, signed: bool) -> Draw:
    """Design II as printed, or with a treatment of ±1 and with γ and δ signed as σ_ξ."""
    states, effect, rho = 48, 0.5, 0.4
    n = states * 4 * SIZE
    row = np.arange(n)
    state, b = row // (4 * SIZE), row % 2
    half, quarter = np.where(state < states // 2, 1, -1), np.where(state % 2, 1, -1)
    scale, level = (
        np.sqrt(15 * np.sqrt(states) / n),
        (quarter if signed else half) / np.sqrt(states),
    )
    v = 2 * ndtr(_clustered(rng, n, rho)) - 1
    side = np.where(v >= 0, 1, -1)
    u = rng.normal(0.4 * side, 0.2)
    gain = b * quarter * np.sqrt(2) * scale * side * np.where(rng.random(n) < 2 / 3, 1, -1)
    x = np.where(b * half * scale + level >= v, 1.0, -1.0 * signed)
    return Draw(
        x * (effect + gain) + level + u, x, _dummies(state), _dummies(2 * state + b), effect
    )


def binned(rng: np.random.Generator) -> Draw:
    """Design III."""
    clusters, bins = 200, 6
    n = SIZE * clusters
    judge, kind = np.arange(n) * 4 // n, np.repeat(rng.integers(5, size=clusters), SIZE)
    s = rng.random(n)
    u = _clustered(rng, n, 0.8)
    v = 0.8 * u + 0.6 * _clustered(rng, n, 0.3)
    x = (u <= _treatment_index(s, judge)).astype(float)
    y = (v <= _outcome_index(s, kind) + x).astype(float)
    control = kind * bins
    for cell in np.unique(5 * judge + kind):
        rows = np.flatnonzero(5 * judge + kind == cell)
        control[rows[np.argsort(s[rows])]] += np.arange(len(rows)) * bins // len(rows)
    return Draw(y, x, _dummies(control), _dummies(4 * control + judge), binned_estimand())


@cache
def binned_estimand() -> float:
    """E Cov(E[Y|j,S], E[X|j,S] | S) / E Var(E[X|j,S] | S), by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = (nodes + 1) / 2, weights / 2
    s, judge, kind = np.ix_(nodes, np.arange(4), np.arange(5))
    a, c = _treatment_index(s, judge), _outcome_index(s, kind)[..., None]
    u = a[..., None] - 9 * nodes
    gain = ndtr((c + 1 - 0.8 * u) / 0.6) - ndtr((c - 0.8 * u) / 0.6)
    moved = 9 * (gain * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)) @ weights
    spread = ndtr(a) - ndtr(a).mean(axis=1, keepdims=True)
    return weights @ (spread * moved).mean(axis=(1, 2)) / (weights @ (spread**2).mean(axis=(1, 2)))


def _treatment_index(s: np.ndarray, judge: np.ndarray) -> np.ndarray:
    return -0.8 + (1 + 0.6 * s) * (judge + 1) / 4


def _outcome_index(s: np.ndarray, kind: np.ndarray) -> np.ndarray:
    return -0.8 + 0.6 * s + kind


def _clustered(rng: np.random.Generator, n: int, loading: float) -> np.ndarray:
    common = np.repeat(rng.normal(size=n // SIZE), SIZE)
    return loading * common + np.sqrt(1 - loading**2) * rng.normal(size=n)


def _dummies(codes: np.ndarray) -> Regressors:
    return Regressors({"cell": codes}, np.empty((len(codes), 0)))
