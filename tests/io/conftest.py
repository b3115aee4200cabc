import pandas as pd
import pytest

from kbr_grid.io.tables.observations import from_table


@pytest.fixture
def read(tmp_path):
    """The observations in a text, a file or a DataFrame."""

    def read(content, **options):
        if isinstance(content, str | bytes):
            (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
            content = tmp_path / "t.csv"
        return from_table(content, **options)

    return read


@pytest.fixture
def load(read):
    """The same as a DataFrame of y, x, the values and the time."""

    def load(content, **options):
        rows = read(content, **options)
        columns = {"y": rows.y, "x": rows.x} | {name: variable.values for name, variable in rows.variables.items()}
        return pd.DataFrame(columns | {labels.name: labels.values for labels in rows.slice_labels})

    return load
