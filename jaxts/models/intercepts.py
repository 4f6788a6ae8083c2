"""The intercept of a model's equation, as a function of the flat parameter vector.

It is the AR polynomial at 1 times the differenced series' mean. Each function takes any
leading axes of series.
"""

import numpy as np

from jaxts.annotations import Floats, ParamTree, Values
from jaxts.backend import follows_arguments, xp
from jaxts.models.family import Family
from jaxts.precision import is_traced


def with_intercept(model: Family, given: dict[str, Values | None], constant: Values) -> ParamTree:
    """The parameters whose mean or drift gives this intercept."""
    name = model.level_name
    if name is None:
        raise ValueError(f"{model} has no constant. Check its trend.")
    if given.get(name) is not None:
        raise TypeError(f"Pass constant or {name}, not both: each decides the other.")
    params = model.layout.params(given | {name: constant})
    factor = intercept_factor(model, model.flatten(params))
    if not is_traced(factor) and (abs(factor) <= 4 * np.finfo(factor.dtype).eps).any():
        raise ValueError(
            f"With an AR root at 1, no {name} gives that constant. Use a difference instead."
        )
    return params._replace(**{name: getattr(params, name) / factor})


@follows_arguments
def intercept_factor(model: Family, vector: Floats) -> Floats:
    """The intercept that a mean or a drift of 1 gives."""
    factor = xp.full(vector.shape[:-1], model.level_weight, vector.dtype)
    for block, where in model.layout.block_slices():
        if block in model.polynomials(-1):
            factor = factor * (1 - vector[..., where].sum(axis=-1))
    return factor


@follows_arguments
def intercept_gradient(model: Family, vector: Floats) -> Floats:
    """The intercept's derivatives. It is linear in each parameter, so differences are exact."""
    if model.level_name is None:
        return 0 * vector

    def intercept(vector: Floats) -> Floats:
        return intercept_factor(model, vector) * vector[..., model.layout.dynamic_size]

    derivatives = [
        intercept(xp.where(place, 1, vector)) - intercept(xp.where(place, 0, vector))
        for place in np.eye(vector.shape[-1], dtype=bool)
    ]
    return xp.stack(derivatives, axis=-1)
