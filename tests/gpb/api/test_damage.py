"""A damaged row is never left out in silence, however the history is read."""

import threading
from http.client import IncompleteRead

import pytest
import uvicorn

from benchmarks.history import fill
from gpb.api import routes
from gpb.api.metrics import StationCollector
from gpb.archives.export import Selection, export_series
from gpb.history import IncompleteWarning, read
from gpb.runtime.network import LOOPBACK, claim
from ground_station.archive.database import Archive
from tests.support.http import get, get_json
from tests.support.in_memory import flip_a_bit

ROWS = 4320


@pytest.fixture
def path(tmp_path):
    fill(tmp_path / "a.sqlite", days=1, gyros=[1])
    return tmp_path / "a.sqlite"


@pytest.fixture
def url(path):
    application = routes.application(path, StationCollector(), LOOPBACK, [])
    server = uvicorn.Server(uvicorn.Config(application, log_config=None, lifespan="off", ws="none"))
    with claim(LOOPBACK, 0) as listener:
        address = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        yield address
        server.should_exit = True
        thread.join()


def damage(path, time_s):
    flip_a_bit(path, "spins", f"time_s = {time_s}")


@pytest.mark.parametrize("time_s", [0, 86_380])
def test_every_way_of_reading_names_it(path, url, time_s, capsys):
    damage(path, time_s)
    status, headers, text = get(f"{url}/api/v1/series/spin?format=csv")
    assert (status, len(text.splitlines()) - 1) == (200, ROWS - 1)
    warning = headers["GPB-Warning"]
    assert "a spin of gyroscope 1" in warning
    assert get(f"{url}/api/v1/series/spin?format=csv&points=10")[1]["GPB-Warning"] == warning
    assert get_json(f"{url}/api/v1/series/spin?points=10")["warnings"] == [warning]
    for source in (url, path):
        with pytest.warns(IncompleteWarning, match=warning):
            assert len(read(source, "spin")["time_s"]) == ROWS - 1
    with Archive(path) as archive:
        export_series(archive, Selection(archive.runs()[0], []), path.with_suffix(".csv"), "spin", force=False)
    assert warning in capsys.readouterr().err


def test_much_damage_still_fits_in_a_header(path, url):
    with Archive(path, writable=True) as archive, archive.transaction() as db:
        db.execute("UPDATE spins SET crc = crc + 1 WHERE time_s >= 20")
    warning = get(f"{url}/api/v1/series/spin?format=csv")[1]["GPB-Warning"]
    assert warning.endswith(f"and {ROWS - 6} more rows are damaged")


def test_damage_after_the_header_breaks_the_table_off_with_the_cause(path, url, monkeypatch):
    def damage_and_go_on(columns, rows, pieces=routes.csv_pieces):
        damage(path, 80_000)
        return pieces(columns, rows)

    monkeypatch.setattr(routes, "csv_pieces", damage_and_go_on)
    with pytest.raises(IncompleteRead) as broken:
        get(f"{url}/api/v1/series/spin?format=csv")
    assert broken.value.partial.splitlines()[-1].startswith(b"error: a spin of gyroscope 1")
