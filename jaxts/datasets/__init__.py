"""Four small public-domain data sets, as dicts of NumPy columns.

`pandas.DataFrame(...)` or `polars.DataFrame(...)` makes a frame of one. The files
were converted from the copies that statsmodels distributes.
"""

from importlib.resources import files

import numpy as np

__all__ = ["co2", "macrodata", "nile", "sunspots"]


def co2() -> dict[str, np.ndarray]:
    """Weekly CO2 at Mauna Loa in ppmv, 1958 to 2001, with gaps.

    From C. D. Keeling and T. P. Whorf (2004), through the Carbon Dioxide Information
    Analysis Center of Oak Ridge National Laboratory.

    Returns:
        The columns "date" and "co2", of 2,284 rows.

    Examples:
        >>> import jaxts as jt
        >>> jt.datasets.co2()["co2"][:7]
        array([316.1, 317.3, 317.6, 317.5, 316.4, 316.9,   nan])
    """
    return _read("co2")


def macrodata() -> dict[str, np.ndarray]:
    """Quarterly US macroeconomic series, 1959 to 2009.

    Skipper Seabold compiled them from the Federal Reserve Bank of St. Louis and the Bureau of
    Labor Statistics.

    Returns:
        The columns "date", "realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi",
        "m1", "tbilrate", "unemp", "pop", "infl" and "realint", of 203 rows.

    Examples:
        >>> import jaxts as jt
        >>> jt.datasets.macrodata()["unemp"][:3]
        array([5.8, 5.1, 5.3])
    """
    return _read("macrodata")


def nile() -> dict[str, np.ndarray]:
    """The Nile's annual flow at Aswan in 10^8 m³, 1871 to 1970.

    From G. W. Cobb (1978), Biometrika 65, 243-251.

    Returns:
        The columns "date" and "volume", of 100 rows.

    Examples:
        >>> import jaxts as jt
        >>> jt.datasets.nile()["volume"][:3]
        array([1120., 1160.,  963.])
    """
    return _read("nile")


def sunspots() -> dict[str, np.ndarray]:
    """Annual sunspot numbers, 1700 to 2008.

    From the National Geophysical Data Center of NOAA.

    Returns:
        The columns "date" and "sunspots", of 309 rows.

    Examples:
        >>> import jaxts as jt
        >>> jt.datasets.sunspots()["sunspots"][:3]
        array([ 5., 11., 16.])
    """
    return _read("sunspots")


def _read(name: str) -> dict[str, np.ndarray]:
    lines = files(__name__).joinpath(f"{name}.csv").read_text().splitlines()
    columns = zip(*(line.split(",") for line in lines), strict=True)
    return {x[0]: np.array(x[1:], "datetime64[us]" if x[0] == "date" else float) for x in columns}
