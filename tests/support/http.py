"""Asking a server on this machine."""

import json
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from tests.support.rig import quiet_port
from tests.support.tools import eventually


def get(url, body=None, **headers):
    """Return the status, the headers and the text."""
    try:
        response = build_opener(ProxyHandler({})).open(Request(url, body, headers), timeout=60)
    except HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers, response.read().decode()


def post(url, body, **headers):
    """Send bytes, or anything else as JSON, and return the status and the answer. With no body it is a GET."""
    status, _, text = get(url, body if isinstance(body, bytes | None) else json.dumps(body).encode(), **headers)
    return status, json.loads(text)


def get_json(url):
    status, _, text = get(url)
    assert status == 200, text
    return json.loads(text)


def serves(port):
    """A port that accepts is not enough, since the station binds it for a moment to see that it is free."""
    try:
        return get(f"http://127.0.0.1:{port}/metrics")[0] == 200
    except OSError:
        return False


def serving_ground(rig, *options):
    """Start a ground station with its HTTP server, and return the process and the URL."""
    ground = rig.ground("--http-port", port := quiet_port(), *options)
    eventually(lambda: serves(port), "the HTTP server")
    return ground, f"http://127.0.0.1:{port}"
