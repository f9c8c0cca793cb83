"""LIML, HLIM, HFUL, the Anderson-Rubin tests and the combination test, with n x n matrices."""

import numpy as np
from scipy import integrate, linalg, stats


def projection(columns):
    basis = linalg.orth(columns, rcond=1e-10)
    return basis @ basis.T


def k_class(name, y, x, controls, instruments):
    """Slopes on x and their covariance, with the controls among regressors and instruments."""
    n = len(y)
    regressors = np.column_stack([x, linalg.orth(controls, rcond=1e-10)])
    p = projection(np.column_stack([controls, instruments]))
    form = p if name == "liml" else p - np.diag(np.diag(p))
    both = np.column_stack([y, regressors])
    alpha = np.linalg.eigvals(np.linalg.solve(both.T @ both, both.T @ form @ both)).real.min()
    if name == "hful":
        alpha = (alpha - (1 - alpha) / n) / (1 - (1 - alpha) / n)
    shifted = form - alpha * np.eye(n)
    bread = np.linalg.inv(regressors.T @ shifted @ regressors)
    delta = bread @ regressors.T @ shifted @ y
    e = y - regressors @ delta
    purged = regressors - np.outer(e, regressors.T @ e / (e @ e))
    if name == "liml":
        outside = np.eye(n) - projection(controls)
        form = outside @ shifted @ outside
    off_diagonal = form - np.diag(np.diag(form))
    middle = form @ np.diag(e**2) @ form + off_diagonal**2 * np.outer(e, e)
    count = x.size // n
    return delta[:count], (bread @ purged.T @ middle @ purged @ bread)[:count, :count]


def weighted_chi_square_tail(weights, value):
    """P(sum of w chi2 > value), by Imhof's integral."""

    def phase(u):
        return np.arctan(weights * u).sum() / 2

    def size(u):
        return 1 / (u * np.prod((1 + (weights * u) ** 2) ** 0.25))

    head = integrate.quad(lambda u: np.sin(phase(u) - value * u / 2) * size(u), 0, 20, limit=500)
    rest = [
        integrate.quad(lambda u, f=f: f(phase(u)) * size(u), 20, np.inf, weight=w, wvar=value / 2)
        for f, w in ((np.sin, "cos"), (np.cos, "sin"))
    ]
    return 0.5 + (head[0] + rest[0][0] - rest[1][0]) / np.pi


def anderson_rubin(name, beta, y, x, controls, instruments):
    """The p-value of beta, as in section 5.1 of Lim, Wang and Zhang."""
    outside = np.eye(len(y)) - projection(controls)
    z = linalg.orth(outside @ instruments, rcond=1e-10)
    e, p, k = outside @ (y - beta * x), z @ z.T, z.shape[1]
    omega = z.T @ np.diag(e**2) @ z
    if name == "classical_ar":
        return stats.chi2.sf(e @ z @ np.linalg.solve(omega, z.T @ e), k)
    off_diagonal, m = p - np.diag(np.diag(p)), np.eye(len(y)) - p
    if name.endswith("_cf"):
        squares = off_diagonal**2 / (np.outer(np.diag(m), np.diag(m)) + m**2)
        phi = 2 / k * (e * (m @ e)) @ squares @ (e * (m @ e))
    else:
        phi = 2 / k * e**2 @ off_diagonal**2 @ e**2
    if name.startswith("jackknife"):
        return stats.norm.sf(e @ off_diagonal @ e / np.sqrt(k * phi))
    scale = np.diag(p) @ e**2
    weights = np.linalg.eigvalsh(omega) / scale
    # The quantile at which the critical value (2.7) equals the statistic (2.4).
    slope = np.sqrt(phi) / (scale / np.sqrt(k)) / np.sqrt(2 * weights @ weights)
    quantile = 1 + (e @ p @ e / scale - 1) / slope
    return weighted_chi_square_tail(weights, quantile) if quantile > 0 else 1.0


def bootstrap(beta, y, x, controls, instruments, multipliers):
    """The p-value of beta from section 2.5, with a column of multipliers for each draw."""
    outside = np.eye(len(y)) - projection(controls)
    e, p = outside @ (y - beta * x), projection(outside @ instruments)
    p -= np.diag(np.diag(p))

    def statistic(v):
        return v @ p @ v / np.sqrt(2 * v**2 @ p**2 @ v**2)

    reached = sum(statistic(e * drawn) >= statistic(e) for drawn in multipliers.T)
    return (1 + reached) / (1 + multipliers.shape[1])


def combination(y, x, controls, instruments, few, clusters):
    """The combined estimate, its standard error and the two correlations. x is centred."""
    outside = np.eye(len(y)) - projection(controls)
    centred, x, y = x, outside @ x, outside @ y
    p = projection(outside @ instruments) * np.not_equal.outer(clusters, clusters)
    q = outside @ p @ outside
    member = np.equal.outer(np.unique(clusters), clusters).astype(float)
    fitted = projection(outside @ few) @ x

    def between(a, matrix, b):
        table = (member * a) @ matrix @ (member * b).T
        return table - np.diag(np.diag(table))

    def psi(e):
        return np.sum((member @ (fitted * e)) ** 2)

    def sigma(e):
        table = between(centred, q, e)
        return np.sum(table.sum(axis=0) ** 2) + np.sum(table * table.T)

    first, second = fitted @ y / (fitted @ x), x @ p @ y / (x @ p @ x)
    se_first = np.sqrt(psi(y - first * x)) / (fitted @ x)
    se_second = np.sqrt(sigma(y - second * x)) / abs(x @ p @ x)
    e = y - x * (se_second * first + se_first * second) / (se_first + se_second)
    upsilon = 2 * np.sum(between(e, p, e) ** 2)
    rho_1 = (member @ (fitted * e)) @ (member @ (outside @ p @ x * e)) / np.sqrt(psi(e) * sigma(e))
    rho_2 = 2 * np.sum(between(x, p, e) * between(e, p, e)) / np.sqrt(sigma(e) * upsilon)
    root = linalg.fractional_matrix_power([[1, rho_1, 0], [rho_1, 1, rho_2], [0, rho_2, 1]], -0.5)
    b = root @ [fitted @ x / np.sqrt(psi(e)), x @ p @ x / np.sqrt(sigma(e)), 0]

    def statistic(beta):
        null = y - beta * x
        parts = np.array([fitted @ null, x @ p @ null, e @ p @ e])
        return root @ b / np.linalg.norm(b) @ (parts / np.sqrt([psi(e), sigma(e), upsilon]))

    slope = statistic(0) - statistic(1)
    return statistic(0) / slope, 1 / slope, rho_1, rho_2
