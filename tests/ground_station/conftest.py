import pytest

from ground_station.archive.database import Archive


@pytest.fixture
def archive(tmp_path):
    with Archive(tmp_path / "a?b #1.sqlite", writable=True) as opened:
        yield opened
