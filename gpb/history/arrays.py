"""`gpb.history.read`: a series as NumPy arrays, from an archive or from a station."""

import warnings
from collections.abc import Iterator
from datetime import datetime
from http.client import HTTPException
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, build_opener

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from gpb.history.answer import Answer, Pruned
from gpb.history.query import Page, Query, Refusal, series_named
from gpb.runtime.network import is_loopback, reachable
from ground_station.archive.database import Archive
from ground_station.archive.series import Row
from protocol.errors import GpbError

_TIMEOUT_S = 60  # generous, since a station answers queries at a low priority
_DTYPES = {"number": np.float64, "integer": np.int64, "boolean": np.bool_, "string": np.object_, "array": np.object_}


class IncompleteWarning(UserWarning):
    """Some rows of the range were pruned or are damaged, or it lies long after the run."""


def read(
    source: str | PathLike[str],
    series: str,
    gyro: int | None = None,
    from_s: float | None = None,
    to_s: float | None = None,
    craft: str | None = None,
    run: str | None = None,
    *,
    from_utc: str | datetime | None = None,
    to_utc: str | datetime | None = None,
    last: int | None = None,
    live: bool = False,
) -> dict[str, NDArray[Any]]:
    """Return a series as columns that `pandas.DataFrame` takes. `source` is an archive's path or a station's URL.

    A missing number is NaN, and missing text None. Raises `Pruned` if pruning has left nothing of the range, and
    `GpbError` for any other refusal. It gives an `IncompleteWarning` if only some rows are left.
    """
    chosen, lacks = series_named(series, live=live), dict[str, None]()
    times = {"from_s": from_s, "to_s": to_s, "from_utc": from_utc, "to_utc": to_utc, "last": last, "live": live}
    query = Query.of({"gyro": gyro, "craft": craft, "run": run} | times)
    is_url = isinstance(source, str) and urlsplit(source).scheme in ("http", "https")
    rows = _from_a_station(str(source), series, query, lacks) if is_url else _from_a_file(source, series, query, lacks)
    columns: dict[str, list[Any]] = {name: [] for name in chosen.columns}
    for row in rows:
        for name, column in columns.items():
            column.append(row.get(name))
    for lack in lacks:
        warnings.warn(lack, IncompleteWarning, stacklevel=2)
    fields = chosen.model.model_json_schema()["properties"]
    return {name: _array(column, fields[name]) for name, column in columns.items()}


def _array(column: list[Any], schema: dict[str, Any]) -> NDArray[Any]:
    kind = schema.get("anyOf", [schema])[0]["type"]
    return np.fromiter(column, _DTYPES["number" if kind == "integer" and None in column else kind])


def _from_a_file(path: str | PathLike[str], name: str, query: Query, lacks: dict[str, None]) -> Iterator[Row]:
    with Archive(Path(path)) as archive:
        answer = Answer(archive, name, query)
        yield from answer.rows()
        lacks |= dict.fromkeys(answer.warnings())


def _from_a_station(station: str, name: str, query: Query, lacks: dict[str, None]) -> Iterator[Row]:
    parameters: str | None = urlencode(query.model_dump(exclude_defaults=True) | {"format": "json"})
    while parameters:
        page = _page(f"{station.rstrip('/')}/api/v1/series/{name}?{parameters}")
        yield from page.rows
        lacks |= dict.fromkeys(page.warnings)
        parameters = page.next and urlsplit(page.next).query  # behind a proxy, the station's own address is wrong


def _page(url: str) -> Page:
    # A proxy's loopback is not ours, and urllib would ask it all the same.
    is_local = is_loopback(reachable(urlsplit(url).hostname or ""))
    opener = build_opener(ProxyHandler({} if is_local else None))
    try:
        try:
            with opener.open(url, timeout=_TIMEOUT_S) as response:
                return Page.model_validate_json(response.read())
        except HTTPError as refusal:
            cause = Refusal.model_validate_json(refusal.read()).error
            raise (Pruned if refusal.code == 410 else GpbError)(cause) from None
    except ValidationError:
        raise GpbError(f"{url}: the answer is not a ground station's") from None
    except (OSError, HTTPException) as error:
        raise GpbError(f"{url}: {getattr(error, 'reason', error)}") from None
