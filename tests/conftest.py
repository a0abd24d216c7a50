import gc
import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

pytest.register_assert_rewrite("tests.support")

from ground_station.archive.database import Archive  # noqa: E402
from tests.support.rig import BROKERS, Rig  # noqa: E402
from tests.support.tools import program  # noqa: E402

pytest_plugins = ["pytester"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

_REAL_PROCESSES = {"idle_rig", "rig", "embedded_rig", "page", "pytester"}


def pytest_itemcollected(item):
    """Leave to `make test-all` every test that needs the browser, or services in processes of their own."""
    if _REAL_PROCESSES & set(item.fixturenames):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _as_the_command_runs():
    """One thread for linear algebra, and none of the developer's own GPB_* settings."""
    import scipy.linalg  # noqa: F401  its own copy of the library must be loaded to be limited

    for name in [name for name in os.environ if name.startswith("GPB_")]:
        del os.environ[name]
    gc.freeze()  # or each full collection would go through every module and every collected test
    with threadpool_limits(1):
        yield


@pytest.fixture(params=BROKERS)
def idle_rig(request, tmp_path):
    """Each kind of broker in turn, not started yet."""
    with Rig(tmp_path, request.param) as rig:
        yield rig


@pytest.fixture
def rig(idle_rig):
    idle_rig.start_broker()
    return idle_rig


@pytest.fixture
def embedded_rig(tmp_path):
    with Rig(tmp_path) as rig:
        rig.start_broker()
        yield rig


@pytest.fixture
def page():
    """A page in real Chromium. A script error, or a request to anywhere but this machine, fails the test."""
    from playwright.sync_api import sync_playwright

    executable = program("chromium", "chromium-browser", "google-chrome")
    problems = []

    def check_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:", "blob:")):
            problems.append(request.url)

    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-gpu"]
        browser = playwright.chromium.launch(executable_path=executable, args=flags)
        tab = browser.new_page(viewport={"width": 1366, "height": 768})
        tab.set_default_timeout(60_000)
        tab.on("pageerror", problems.append)
        tab.on("request", check_request)
        yield tab
        browser.close()
    assert not problems


@pytest.fixture
def archive(tmp_path):
    with Archive(tmp_path / "a?b #1.sqlite", writable=True) as opened:
        yield opened
