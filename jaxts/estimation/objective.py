"""The negative log-likelihood of a prepared series, as a function of coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.estimation.coordinates import to_coefficients
from jaxts.estimation.covariance import second_order
from jaxts.estimation.plan import Plan
from jaxts.estimation.problem import Problem
from jaxts.models.likelihood import gaussian_loglik, gaussian_terms
from jaxts.models.sample import Sample
from jaxts.recursions.filtering import Recursion, Totals, innovations, quick_totals, totals
from jaxts.recursions.linalg import dot, sweep


class Objective(NamedTuple):
    """A *point* holds the free dynamic coordinates.

    A *position* holds a point, the coefficients on the problem's orthogonal
    columns and, unless it is fixed, log sigma2 in the problem's units.
    """

    plan: Plan
    problem: Problem

    def profile(self, point: Array) -> tuple[Array, Array]:
        """The least value over the regression and sigma2, and the rest of its position."""
        sums = self._totals(self._recursion(point, self.problem.sample))
        swept, _ = sweep(sums.gram, sums.gram.shape[0] - 1)
        sums, rest = sums._replace(gram=swept[-1:, -1:]), swept[-1, :-1]
        if self.plan.fixed[-1]:
            return -gaussian_loglik(sums, self._fixed_sigma2()), rest
        sigma2 = sums.gram[0, 0] / sums.nobs
        return -gaussian_loglik(sums, sigma2), jnp.append(rest, jnp.log(sigma2))

    def value(self, position: Array) -> Array:
        return self.penalty(position) + self._value_and_squares(position)[0]

    def gradient_and_hessian(self, position: Array) -> tuple[Array, Array]:
        """Those of `value`. Where log sigma2 has a closed form, it stays out of the recursion."""
        if self.plan.fixed[-1] or self.plan.penalty is not None or position.size == 1:
            return second_order(self.value, position)[1:]
        (_, squares), (gradient, slope), (hessian, _) = second_order(
            lambda rest: jnp.stack(self._value_and_squares(jnp.append(rest, position[-1]))),
            position[:-1],
        )
        hessian = jnp.block([[hessian, -slope[:, None]], [-slope, squares]])
        return jnp.append(gradient, self.problem.nobs / 2 - squares), hessian

    def penalty(self, position: Array) -> Array | float:
        if self.plan.penalty is None:
            return 0.0
        penalty = self.plan.penalty(self.plan.model.unflatten(self.parameters(position)))
        if jnp.shape(penalty):
            raise ValueError(f"penalty must return one number, not shape {jnp.shape(penalty)}.")
        return jnp.asarray(penalty, position.dtype)

    def terms(self, position: Array) -> Array:
        """Each observation's log-likelihood."""
        point, regression, sigma2 = self._split(position)
        recursion = self._recursion(point, self.problem.sample.residual(regression))
        return gaussian_terms(innovations(recursion), sigma2)

    def parameters(self, position: Array) -> Array:
        """The flat parameter vector, in the caller's units."""
        plan, problem = self
        point, regression, sigma2 = self._split(position)
        regression = problem.regression(regression)
        if not plan.free_regression.all():
            held = problem.given.values[plan.model.dynamic_size : -1]
            regression = held.at[np.flatnonzero(plan.free_regression)].set(regression)
        sigma2 = problem.given.values[-1] if plan.fixed[-1] else sigma2 * problem.scale**2
        coefficients = to_coefficients(plan, point, problem.given)
        return jnp.concatenate([coefficients, regression, sigma2[None]])

    def loglik(self, position: Array, value: Array) -> Array:
        """The log-likelihood in the caller's units, given the value at a position."""
        return self.penalty(position) - value - self.problem.nobs * jnp.log(self.problem.scale)

    def information(self, point: Array) -> Array:
        """Whittle's approximation to the Hessian of `profile`, with no pass over the data."""
        plan, problem = self
        # An odd size and an offset keep seasonal lags from aliasing onto one another.
        size = max(23, 2 * point.size + 1)
        frequencies = np.pi * (np.arange(size) + 0.47) / size

        def log_power(point: Array) -> Array:
            params = plan.model.dynamics(to_coefficients(plan, point, problem.given))
            return jnp.log(plan.model.power(params, frequencies))

        slopes = jax.jacfwd(log_power)(point).T
        return problem.nobs * dot(slopes[:, None], slopes) / (2 * size)

    def joint_information(self, position: Array) -> Array:
        """A guess at the Hessian of `value`."""
        size = self.plan.size
        matrix = self.problem.nobs * jnp.eye(position.size, dtype=position.dtype)
        return matrix.at[:size, :size].set(self.information(position[:size])) if size else matrix

    def unused(self) -> Array:
        """1 for the entries of a position that an envelope leaves idle, else 0."""
        active, size = self.problem.given.active, self.plan.model.dynamic_size
        if active is None:
            return jnp.zeros(self.plan.free.sum(), self.problem.white.dtype)
        idle = jnp.arange(self.plan.size) >= active[:size].sum()
        return jnp.concatenate([idle.astype(active.dtype), 1 - active[size:]])

    def _value_and_squares(self, position: Array) -> tuple[Array, Array]:
        """The negative log-likelihood, and its term that is divided by sigma2."""
        point, regression, sigma2 = self._split(position)
        sums = self._totals(self._recursion(point, self.problem.sample.residual(regression)))
        return -gaussian_loglik(sums, sigma2), sums.gram[0, 0] / (2 * sigma2)

    def _split(self, position: Array) -> tuple[Array, Array, Array]:
        size = self.plan.size
        if self.plan.fixed[-1]:
            return position[:size], position[size:], self._fixed_sigma2()
        return position[:size], position[size:-1], jnp.exp(position[-1])

    def _fixed_sigma2(self) -> Array:
        return self.problem.given.values[-1] / self.problem.scale**2

    def _recursion(self, point: Array, sample: Sample) -> Recursion:
        plan = self.plan
        params = plan.model.dynamics(to_coefficients(plan, point, self.problem.given))
        return plan.model.recursion(params, sample, plan.method)

    def _totals(self, recursion: Recursion) -> Totals:
        return quick_totals(recursion) if self.plan.serial else totals(recursion)
