"""What macOS and Windows do differently, imitated here."""

import re
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote, urlsplit
from urllib.request import urlopen

import pytest

from gpb.runtime.network import LOOPBACK, claim, free_port
from ground_station.archive.database import Archive
from ground_station.archive.files import sqlite_uri
from protocol.errors import GpbError
from spacecraft_sim.commands.journal import Journal
from tests.support.tools import ROOT, eventually, program


def test_a_port_that_answers_is_taken_even_if_it_can_be_bound(monkeypatch):
    create_server = socket.create_server
    monkeypatch.setattr(socket, "create_server", lambda *a, **options: create_server(*a, **options, reuse_port=True))
    with socket.create_server((LOOPBACK, 0)) as theirs:
        port = theirs.getsockname()[1]
        socket.create_server((LOOPBACK, port)).close()  # as macOS allows beside a wildcard listener
        with pytest.raises(GpbError, match="already in use"):
            claim(LOOPBACK, port)
        assert free_port(port) != port
    assert free_port(port) == port


def test_the_pages_files_keep_their_types_whatever_the_system_says(embedded_rig):
    types = {"": "text/html", "static/page.js": "text/javascript", "static/page.css": "text/css"}
    code = (
        "import mimetypes, gpb.__main__\n"
        "for suffix in ('.html', '.js', '.css'): mimetypes.add_type('text/plain', suffix)\n"
        "gpb.__main__.main()"
    )
    page = embedded_rig.run([sys.executable, "-c", code, "dashboard", "--broker", embedded_rig.url, "--port", 0])
    url = eventually(lambda: re.search(r"(http://[\d.:]+)\n", page.log.read_text()), "its address")[1]
    for file, expected in (types | {"plotly.js": "text/javascript"}).items():
        with urlopen(f"{url}/{file}") as response:
            assert response.headers.get_content_type() == expected


def test_a_network_share_is_a_path_to_sqlite_and_not_a_host(tmp_path):
    class OnWindows(PureWindowsPath):
        def absolute(self):
            return self

    share = OnWindows(r"\\host\share\gpb.sqlite")
    uri = urlsplit(sqlite_uri(share, "mode=ro"))
    assert (uri.netloc, unquote(uri.path)) == ("", str(share))
    with closing(sqlite3.connect(sqlite_uri(Path(f"/{tmp_path}/shared"), "mode=rwc"), uri=True)) as db:
        db.execute("CREATE TABLE t (x)")
    assert (tmp_path / "shared").stat().st_size


@pytest.mark.parametrize("name", ["a b?mode=ro#%41&é.db", "file:a", ":memory:"])
def test_an_archive_and_a_journal_have_the_names_that_they_were_given(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    for writable in (True, False):
        with Archive(Path(name), writable=writable):
            pass
    with closing(Journal(Path(f"{name}.commands"), "gpb1", "run")) as journal:
        journal.save("branch", [], 0)
    assert {file.name for file in tmp_path.iterdir()} == {name, f"{name}.commands"}


def test_make_names_a_python_that_is_too_old_and_replaces_what_it_left(tmp_path):
    def script(path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
        return path

    def make(python):
        command = [program("make"), ".venv/.run", f"PYTHON={python}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    for name in ("Makefile", "pyproject.toml", "requirements.lock"):
        shutil.copy(ROOT / name, tmp_path)
    old = script(tmp_path / ".venv/bin/python", f'exec {sys.executable} -c "import sys; sys.version_info = (3, 9); $2"')
    failed = make(old)
    assert failed.returncode
    assert re.search(r"needs Python 3.11 or later, and \S+ is 3.9. Install", failed.stderr)

    # The real venv, with a pip that installs nothing.
    new = f'{sys.executable} "$@" --without-pip && ln -s {program("true")} .venv/bin/pip; true'
    assert make(script(tmp_path / "new", new)).returncode == 0
    assert old.resolve() == Path(sys.executable).resolve()
