"""UJIVE, CJIVE, TSLS and OLS from dense matrices, refitting without each cluster."""

import numpy as np
from oracles.quadratic_form import partial_out, refit, refit_l3co


def dummies(*columns):
    keys = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    return np.eye(keys.max() + 1)[keys]


def basis(matrix):
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-9]


class Refits:
    """`controls` holds the constant. `nested` are the controls that lie within single clusters."""

    def __init__(self, x, controls, instruments, clusters, nested=None):
        self.x, self.controls, self.clusters = x, controls, clusters
        self.members = [clusters == label for label in np.unique(clusters)]
        self.z = basis(partial_out(controls, instruments)[0])
        self.nested = np.zeros((len(x), 1)) if nested is None else nested
        self.w = np.hstack([self.z, basis(partial_out(self.nested, controls)[0])])
        self.a0 = self.w.T @ self.z @ self.z.T @ self.w

    def leniency(self, x=None):
        """B'x, for one column or several."""
        x = partial_out(self.nested, self.x if x is None else x)[0]
        fitted = np.empty(x.shape)
        for own in self.members:
            slopes = np.linalg.lstsq(self.w[~own], x[~own], rcond=None)[0]
            fitted[own] = self.z[own] @ slopes[: self.z.shape[1]]
        return fitted

    def ujive(self, y):
        return self.leniency() @ y / (self.leniency() @ self.x)

    def variances(self, y):
        """Of X'BY, by kind."""
        x, y = partial_out(self.nested, self.x, y)
        arguments = (self.w, self.a0, x, y, self.clusters, 1 / np.log(len(x) ** 2))
        return refit(*arguments) | {"l3co": refit_l3co(*arguments)["l3co_nonnegative"]}

    def robust_scores(self, e):
        """Each cluster's score for X'Be, with the residuals of the regressions on all rows."""
        every = np.hstack([self.z, self.controls])
        (noise,), (net,) = partial_out(every, self.x), partial_out(self.controls, e)
        b = self.leniency(np.eye(len(e))).T
        terms = self.leniency() * net + (b @ e) * noise
        return np.array([terms[own].sum() for own in self.members])

    def robust_se(self, y):
        scores = self.robust_scores(y - self.ujive(y) * self.x)
        return np.linalg.norm(scores) / abs(self.leniency() @ self.x)

    def linear(self, name, y):
        """The estimate and cluster-robust standard error of "ols", "tsls" or "cjive"."""
        x, y = partial_out(self.controls, self.x, y)
        instrument = x.copy() if name == "ols" else self.z @ self.z.T @ x
        if name == "cjive":
            for own in self.members:
                instrument[own] = self.z[own] @ np.linalg.pinv(self.z[~own]) @ x[~own]
        beta = instrument @ y / (instrument @ x)
        scores = [instrument[own] @ (y - beta * x)[own] for own in self.members]
        return beta, np.linalg.norm(scores) / abs(instrument @ x)
