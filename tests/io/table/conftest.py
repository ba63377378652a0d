import pytest

import pasd


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pasd.read(path, **options)

    return read


@pytest.fixture
def written(tmp_path):
    """The lines of a source's table, with this array or else its own, and gaps filled with -1."""

    def written(source, array=None):
        if array is None:
            array = source.array.copy()
            array[array != array] = -1
        pasd.write(tmp_path / "out.csv", array, like=source)
        return (tmp_path / "out.csv").read_text("utf-8-sig").splitlines()

    return written
