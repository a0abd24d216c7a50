import pytest

from ground_station.archive.database import Archive
from ground_station.station import Station
from tests.support.in_memory import deliver, transmitter_for, work_off
from tests.support.stepped import HOURS, STEPPED


@pytest.fixture(scope="session")
def stepped(tmp_path_factory):
    """An archive of seven hours with one step, fitted and surveyed."""
    path = tmp_path_factory.mktemp("stepped") / "a.sqlite"
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, deliver(transmitter_for(HOURS, scenario=STEPPED), station), surveys=True)
    return path
