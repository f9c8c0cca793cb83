"""The exhibits from their definitions, with dense least squares and a refit for each cluster."""

import numpy as np
import pandas as pd

CLUSTERS = {"match": ["worker", "firm"], "worker": ["worker"], "observation": ["row"]}


class DenseFit:
    """Of rows that need no pruning. The coefficients are the workers' and then the firms'."""

    def __init__(self, rows, cluster):
        self.rows = rows = rows.assign(row=rows.index).reset_index(drop=True)
        workers, firms = (pd.get_dummies(rows[name], dtype=float) for name in ("worker", "firm"))
        self.firms, self.weights = firms.columns, rows["w"].to_numpy()
        self.of_workers = np.hstack([workers, 0 * firms])
        self.of_firms = np.hstack([0 * workers, firms])
        self.y = rows["y"].to_numpy() - np.average(rows["y"], weights=self.weights)
        self.solver = self._solver(np.ones(len(rows)))
        self.effects = self.solver @ self.y
        self.clusters = rows.groupby(CLUSTERS[cluster]).indices
        self.staying = (rows.groupby("worker")["firm"].transform("nunique") == 1).to_numpy()

    def _solver(self, kept):
        root = np.sqrt(self.weights * kept)
        return np.linalg.pinv(root[:, None] * (self.of_workers + self.of_firms), 1e-10) * root

    def without(self, cluster):
        kept = np.ones(len(self.y))
        kept[self.clusters.get(cluster, [])] = 0
        return self._solver(kept) @ self.y

    def firm_effects(self, firms):
        """The matrix that picks them from the coefficients."""
        return np.eye(len(self.effects))[-len(self.firms) :][self.firms.get_indexer(firms)]


def centring(weights):
    shares = np.asarray(weights) / np.sum(weights)
    return np.diag(shares) - np.outer(shares, shares)


def between(rows, cluster):
    """Plug-in and corrected, by name."""
    fit = DenseFit(rows, cluster)
    same = np.equal.outer(*[fit.rows["firm"].to_numpy()] * 2) * fit.weights
    means = same / same.sum(axis=1, keepdims=True) @ fit.of_workers
    parts = {
        "mean_worker": means,
        "between": means + fit.of_firms,
        "worker_within": fit.of_workers - means,
    }
    forms = {name: part.T @ centring(fit.weights) @ part for name, part in parts.items()}
    picked = fit.firm_effects(fit.firms)
    forms["equal"] = picked.T @ centring(np.ones(len(picked))) @ picked
    found = {name: [fit.effects @ form @ fit.effects, 0.0] for name, form in forms.items()}
    for key, own in fit.clusters.items():
        y, w, response = fit.y[own], fit.weights[own], fit.solver[:, own]
        stayer = cluster == "match" and fit.staying[own[0]]
        others, noise = fit.effects if stayer else fit.without(key), 0
        if stayer:  # the variance of its mean, were its rows independent
            noise = np.sum(w**2 * y * (y - np.average(y, weights=w)) / (w.sum() - w)) / w.sum()
        for name, form in forms.items():
            unit = response.sum(axis=1)
            found[name][1] += response @ y @ form @ others - noise * unit @ form @ unit
    return found


def across(first, second, cluster):
    """The corrected covariance matrix of two fits' firm effects, over the firms in both."""
    fits = [DenseFit(rows, cluster) for rows in (first, second)]
    firms = fits[0].firms.intersection(fits[1].firms)
    form = centring(pd.concat([first, second]).groupby("firm")["w"].sum()[firms])
    picks, moments = [fit.firm_effects(firms) for fit in fits], np.zeros((2, 2))
    for key in {*fits[0].clusters, *fits[1].clusters}:
        others = np.array([pick @ fit.without(key) for fit, pick in zip(fits, picks, strict=True)])
        for side, (fit, pick) in enumerate(zip(fits, picks, strict=True)):
            own = fit.clusters.get(key, [])
            moments[side] += others @ form @ pick @ fit.solver[:, own] @ fit.y[own]
    return (moments + moments.T) / 2


def gap(first, second, reference):
    """Sorting and bargaining, where `reference` marks the rows with no premium."""
    fits = [DenseFit(rows, "match") for rows in (first, second)]
    firms = fits[0].firms.intersection(fits[1].firms)
    groups = [rows[rows["firm"].isin(firms)] for rows in (first, second)]
    effects = [pd.Series(fit.firm_effects(firms) @ fit.effects, firms) for fit in fits]

    def mean(values, rows):
        return np.average(values[rows["firm"]], weights=rows["w"])

    a, b = (each - mean(each, pd.concat(groups).query(reference)) for each in effects)
    return {
        "total": mean(b, groups[1]) - mean(a, groups[0]),
        "sorting": mean(a, groups[1]) - mean(a, groups[0]),
        "bargaining": mean(b - a, groups[1]),
        "sorting_alternative": mean(b, groups[1]) - mean(b, groups[0]),
        "bargaining_alternative": mean(b - a, groups[0]),
    }


def quantile_class(value, values, weights, parts):
    """From one."""
    return min(int(parts * weights[values < value].sum() / weights.sum()), parts - 1) + 1


def events(rows):
    """A frame of the moves, with their classes, weights and four outcomes."""
    rows = rows.assign(total=rows["w"] * rows["y"])
    cells = rows.groupby(["year", "firm"]).agg(
        w=("w", "sum"), total=("total", "sum"), n=("y", "size")
    )
    cells, years, found = cells[cells["n"] > 1], sorted(set(rows["year"])), []
    means = {
        year: (own.total.values / own.w.values, own.w.values) for year, own in cells.groupby("year")
    }
    sums, careers = cells.to_dict("index"), {}
    for row in rows.itertuples():
        careers.setdefault(row.worker, {}).setdefault(row.year, []).append(row)
    for worker, career in careers.items():
        for start in range(len(years) - 3):
            jobs = [career.get(year, []) for year in years[start : start + 4]]
            if any(len(own) != 1 for own in jobs):
                continue
            a, b, c, d = (own[0] for own in jobs)
            staff = [sums.get((row.year, row.firm)) for row in (b, c)]
            if a.firm == b.firm != c.firm == d.firm and all(staff):
                classes = [
                    quantile_class((s["total"] - r.total) / (s["w"] - r.w), *means[r.year], 4)
                    for r, s in zip((b, c), staff, strict=True)
                ]
                found.append([worker, *classes, (a.w + b.w + c.w + d.w) / 4, a.y, b.y, c.y, d.y])
    return pd.DataFrame(found, columns=["worker", "origin", "destination", "w", *"abcd"])
