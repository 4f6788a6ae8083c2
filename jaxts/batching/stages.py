"""The two halves of a fit, as functions of one series, for an engine to map."""

from typing import Any, NamedTuple

from jax import Array

from jaxts.estimation import estimates, solve
from jaxts.estimation.objective import Objective
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.problem import Problem, prepare
from jaxts.estimation.search import Search


class Row(NamedTuple):
    """One series' inputs."""

    y: Any
    exog: Any
    given: Given


def climb(plan: Plan, state: Search, row: Row, budget: Array | int) -> tuple[Search, Problem]:
    """Search on for at most `budget` evaluations."""
    objective = solve.centred(plan, prepare(plan, *row))
    return solve.advance(objective, state, budget), objective.problem._replace(statistics=None)


def finish(plan: Plan, state: Search, problem: Problem) -> estimates.Estimate:
    """Turn a finished search into estimates."""
    return estimates.finish(Objective(plan, problem), solve.conclude(problem, state))
