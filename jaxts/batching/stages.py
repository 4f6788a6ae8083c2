"""The two halves of a fit, as functions of one series, for an engine to map."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.estimation import solve
from jaxts.estimation.estimates import Estimate, report
from jaxts.estimation.objective import Objective
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.problem import Problem, prepare
from jaxts.estimation.search import Search


class Row(NamedTuple):
    """One series' inputs."""

    y: Any
    exog: Any
    given: Given


def climb(plan: Plan, row: Row, state: Search, budget: Array | int) -> tuple[Search, Problem]:
    """Search on for at most `budget` evaluations."""
    problem = prepare(plan, *row)
    # Only the starts read `white`, and it is as long as the series.
    return solve.advance(plan, problem, state, budget), problem._replace(white=problem.white[:0])


def finish(plan: Plan, state: Search, problem: Problem) -> Estimate:
    """Turn a finished search into estimates."""
    return report(Objective(plan, problem), solve.conclude(problem, state))


def fresh_search(plan: Plan, rows: int) -> Search:
    """Searches before their first step."""
    state = solve.begin(plan, np.dtype(float))
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], rows, axis=0), state)
