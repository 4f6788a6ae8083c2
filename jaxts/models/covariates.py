"""Covariates: regressors that a model reads for itself, and that so have no coefficient."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from jaxts.arguments import suggestion
from jaxts.models.family import Family
from jaxts.models.layout import Layout
from jaxts.models.model import with_fields

_UNNAMED = re.compile(r"x([1-9]\d*)")


@dataclass(frozen=True, init=False)
class ReadsCovariates(Family):
    """A model that names some regressors, and learns their columns when it meets the data.

    Attributes:
        covariate_columns: Their places among the regressors: a guess, unless it `is_placed`.
    """

    covariate_columns: tuple[int, ...] = field(default=(), init=False, repr=False)
    is_placed: bool = field(default=False, init=False, repr=False, compare=False)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(str(self), self.parameters, covariates=self.covariate_columns)

    def place_covariates(self) -> None:
        """For a constructor: "x2" is an array's second column, and other names come in order."""
        numbers = [int(found[1]) - 1 for x in self.covariates if (found := _UNNAMED.fullmatch(x))]
        is_placed = len(numbers) == len(self.covariates)
        columns = numbers if is_placed else range(len(self.covariates))
        vars(self).update(covariate_columns=tuple(columns), is_placed=is_placed)
        vars(self).pop("layout", None)

    def for_regressors(self, regressors: Sequence[str] | int) -> Self:
        if isinstance(regressors, int):
            regressors = [f"x{i + 1}" for i in range(regressors)]
        names = list(regressors)
        if not (absent := [name for name in self.covariates if name not in names]):
            return self.placed_at(tuple(map(names.index, self.covariates)))
        # An array's columns have no names of their own.
        if names == [f"x{i + 1}" for i in range(len(names))]:
            if self.is_placed and max(self.covariate_columns) < len(names):
                return self
            if not self.is_placed and len(names) == len(self.covariates):
                return self.placed_at(self.covariate_columns)
        has = f"the regressors are {', '.join(names)}" if names else "there is no exog"
        raise ValueError(
            f"{self} reads the regressor {absent[0]!r}, but {has}.{suggestion(absent[0], names)}"
        )

    def names(self, regressors: Sequence[str] | int = 0) -> tuple[str, ...]:
        return Family.names(self.for_regressors(regressors) if regressors else self, regressors)

    def placed_at(self, columns: tuple[int, ...]) -> Self:
        if self.is_placed and columns == self.covariate_columns:
            return self
        return with_fields(self, covariate_columns=columns, is_placed=True)


def distinct_names(option: str, given: Any) -> tuple[str, ...]:
    """One name or several, checked."""
    names = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f'{option} must be names, as in ["x1"], but is {given!r}.')
    if len(set(names)) < len(names):
        raise ValueError(f"The names in {option} repeat: {', '.join(names)}.")
    return names
