from unittest import mock

import jaxts as jt
from jaxts.selection.ensemble import members_for


def quick_auto_forecast(y, steps):
    """`auto_forecast` with one member, for tables whose many calls would compile all seven."""
    with mock.patch(
        "jaxts.selection.ensemble.members_for", lambda period: members_for(period)[4:5]
    ):
        return jt.auto_forecast(y, steps)
