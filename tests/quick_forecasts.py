from unittest import mock

import jaxts as jt
from jaxts.selection.members import members_for


def few_members():
    """An ensemble of the two smoothers alone, which spares the searches and their kernels."""

    def members(seasons):
        return members_for(seasons)[slice(3, 5) if seasons.is_searched else slice(4)]

    return mock.patch("jaxts.selection.members.members_for", members)


def quick_auto_forecast(y, steps, *arguments, **options):
    with few_members():
        return jt.auto_forecast(y, steps, *arguments, **options)
