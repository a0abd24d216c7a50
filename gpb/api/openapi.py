"""The routes as an OpenAPI 3.1 document, generated from the models that they use."""

import json
from typing import Any

from pydantic.json_schema import models_json_schema

from gpb.history.query import PAGE_ROWS, LiveSpinRow, Page, Query, Refusal, Runs
from ground_station.archive.series import SERIES
from protocol.messages import Model

WARNING_HEADER = "GPB-Warning"
_REFERENCE = "#/components/schemas/{model}"


def _reference(model: type[Model]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model.__name__)}


def _answer(description: str, model: type[Model]) -> dict[str, Any]:
    return {"description": description, "content": {"application/json": {"schema": _reference(model)}}}


def _get(name: str, summary: str, responses: dict[str, Any], **more: Any) -> dict[str, Any]:
    refusals = {
        "403": _answer("The request's host name is not one that the station answers to.", Refusal),
        "503": _answer("The archive cannot be read, or the station does not answer.", Refusal),
    }
    return {"get": {"operationId": name, "summary": summary, **more, "responses": responses | refusals}}


def _series() -> dict[str, Any]:
    parameters = [{"name": "name", "in": "path", "required": True, "schema": {"type": "string", "enum": list(SERIES)}}]
    for name, schema in Query.model_json_schema()["properties"].items():
        described = {"description": schema.pop("description")} if "description" in schema else {}
        parameters.append({"name": name, "in": "query", **described, "schema": schema})
    page = _answer(f"A page of up to {PAGE_ROWS:,} rows, or the whole table.", Page)
    page["content"]["text/csv"] = {"schema": {"type": "string"}}
    page["headers"] = {WARNING_HEADER: {"description": "What a table lacks.", "schema": {"type": "string"}}}
    responses = {
        "200": page,
        "400": _answer("A name or a range is wrong.", Refusal),
        "410": _answer("Pruning has left no row in the range.", Refusal),
    }
    return _get("series", "One series of one run", responses, parameters=parameters)


def openapi_json() -> str:
    rows: list[type[Model]] = [*dict.fromkeys(series.model for series in SERIES.values()), LiveSpinRow]
    models: list[type[Model]] = [Runs, Page, Refusal, *rows]
    schemas = models_json_schema([(model, "serialization") for model in models], ref_template=_REFERENCE)[1]["$defs"]
    schemas[Page.__name__]["properties"]["rows"]["items"] = {"anyOf": [_reference(model) for model in rows]}
    for model in rows:
        schemas[model.__name__]["properties"].pop("version", None)
    metrics = {"description": "Prometheus's text format.", "content": {"text/plain": {"schema": {"type": "string"}}}}
    document = {
        "openapi": "3.1.0",
        "info": {"title": "gpb-telemetry", "version": "1", "description": "A ground station's history and metrics."},
        "paths": {
            "/api/v1/runs": _get("runs", "The runs in the archive", {"200": _answer("Each run.", Runs)}),
            "/api/v1/series/{name}": _series(),
            "/metrics": _get("metrics", "The station's present state", {"200": metrics}),
        },
        "components": {"schemas": schemas},
    }
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"
