import pandas as pd
import pytest

from tests.conftest import DATA


@pytest.fixture(scope="session")
def field():
    """Reads one of the files of real data, which may not be redistributed."""
    if not (DATA / "field").is_dir():
        pytest.skip("the field data are absent: set JAXTS_BOOK_DATA to the folder that holds them")
    return lambda name, **options: pd.read_csv(DATA / "field" / name, **options)
