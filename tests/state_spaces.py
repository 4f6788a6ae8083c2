"""State-space models written out in full, as oracles for the Kalman filter."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov


class Matrices(NamedTuple):
    """`design` is (time, state). The transition and the intercepts may have a time axis too."""

    transition: np.ndarray
    design: np.ndarray
    state_cov: np.ndarray
    obs_var: float
    diffuse: np.ndarray
    initial_cov: np.ndarray
    initial_mean: np.ndarray | float = 0.0
    state_intercept: np.ndarray | float = 0.0
    obs_intercept: float = 0.0


class DenseStates:
    """The joint Gaussian of all the states and values, with the diffuse ones by least squares."""

    def __init__(self, system, y):
        (length, size), self.y = system.design.shape, np.asarray(y)
        steps = np.broadcast_to(system.transition, (length, size, size))
        # Each state as a function of the first, and of every shock.
        loadings = np.zeros((length, size, length * size))
        self.means = np.zeros((length, size))
        loadings[0, :, :size], self.means[0] = np.eye(size), system.initial_mean
        for t in range(1, length):
            loadings[t] = steps[t - 1] @ loadings[t - 1]
            loadings[t, :, t * size : (t + 1) * size] = np.eye(size)
            self.means[t] = steps[t - 1] @ self.means[t - 1] + system.state_intercept
        self.shocks = block_diag(system.initial_cov, *[system.state_cov] * (length - 1))
        self.loadings, self.system = loadings, system
        self.starts = loadings[:, :, :size][:, :, system.diffuse]
        self.rows = np.einsum("ts,tsk->tk", system.design, loadings)
        self.x = np.einsum("ts,tsk->tk", system.design, self.starts)
        self.cov = self.rows @ self.shocks @ self.rows.T + system.obs_var * np.eye(length)
        self.centre = (system.design * self.means).sum(axis=1) + system.obs_intercept

    def _solved(self, until=None):
        seen = np.flatnonzero(~np.isnan(self.y[:until]))
        precision, x = np.linalg.inv(self.cov[np.ix_(seen, seen)]), self.x[seen]
        information, errors = x.T @ precision @ x, (self.y - self.centre)[seen]
        start = np.linalg.solve(information, x.T @ precision @ errors)
        return seen, precision, information, start, errors - x @ start

    def diffuse_loglik(self):
        """The density with the diffuse states integrated out."""
        seen, precision, information, start, errors = self._solved()
        logdet = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        count = seen.size - start.size
        return -(count * np.log(2 * np.pi) + logdet + errors @ precision @ errors) / 2

    def loglik(self):
        """The density of the other values, given the first that reveal the diffuse states."""
        first = self.x[:0]
        for row in self.x[~np.isnan(self.y)]:
            if np.linalg.matrix_rank(more := np.vstack([first, row]), 1e-9) > len(first):
                first = more
        return self.diffuse_loglik() + np.linalg.slogdet(first)[1]

    def moments(self, weights, until=None):
        """The means and errors of (time, state) combinations of each time's state."""
        seen, precision, information, start, errors = self._solved(until)
        weights = np.broadcast_to(weights, self.means.shape)
        rows, x = (np.einsum("ts,tsk->tk", weights, a) for a in (self.loadings, self.starts))
        across = rows @ self.shocks @ self.rows[seen].T
        left = x - across @ precision @ self.x[seen]
        mean = (weights * self.means).sum(axis=1) + x @ start + across @ precision @ errors
        variance = (rows @ self.shocks * rows).sum(axis=1) - (across @ precision * across).sum(
            axis=1
        )
        variance += (left @ np.linalg.inv(information) * left).sum(axis=1)
        return mean, np.sqrt(variance)

    def values(self):
        """The means and errors of the values that are missing, at every time."""
        mean, stderr = self.moments(self.system.design)
        return mean + self.system.obs_intercept, np.sqrt(stderr**2 + self.system.obs_var)


def rotation(period):
    angle = 2 * np.pi / period
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def structural(values, length, waves=(), x=None):
    """The matrices for these parameters by name, and each component's weights.

    `waves` are (season's name, period of a harmonic).
    """
    parts = [("level", np.eye(1), [1], [values["var_level"]])]
    if "var_slope" in values:
        parts = [("level", [[1, 1], [0, 1]], [1, 0], [values["var_level"], values["var_slope"]])]
    for name, period in waves:
        size = 1 if period == 2 else 2
        parts.append(
            (name, rotation(period)[:size, :size], [1, 0][:size], [values[f"var_{name}"]] * size)
        )
    if "var_cycle" in values:
        step = values["cycle_damping"] * rotation(values["cycle_period"])
        parts.append(("cycle", step, [1, 0], [values["var_cycle"]] * 2))
    if "var_ar" in values:
        parts.append(
            ("ar", [[values["ar1"], values["ar2"]], [1, 0]], [1, 0], [values["var_ar"], 0])
        )
    if x is not None:
        parts.append(("x1", np.eye(1), [1], [values["var_x1"]]))
    owners = np.concatenate([[name] * len(z) for name, _, z, _ in parts])
    transition = block_diag(*(part[1] for part in parts))
    weights, shocks = (np.concatenate([part[i] for part in parts]).astype(float) for i in (2, 3))
    design, diffuse = np.tile(weights, (length, 1)), ~np.isin(owners, ["cycle", "ar"])
    if x is not None:
        design[:, -1] = x
    initial = solve_discrete_lyapunov(
        transition * np.outer(~diffuse, ~diffuse), np.diag(shocks * ~diffuse)
    )
    components = {name: weights * (owners == name) for name in owners}
    components |= {"slope": np.eye(owners.size)[1]} if "var_slope" in values else {}
    return Matrices(
        transition, design, np.diag(shocks), values["sigma2"], diffuse, initial
    ), components
