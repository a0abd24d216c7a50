"""The routes as an OpenAPI 3.1 document, generated from the models that they use."""

import json
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from gpb.history.query import PAGE_ROWS, LiveSpinRow, Page, Query, Refusal, Runs
from ground_station.archive.series import SERIES

WARNING_HEADER = "GPB-Warning"


def _reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def json_content(model: type[BaseModel], **about: object) -> dict[str, Any]:
    return about | {"content": {"application/json": {"schema": _reference(model)}}}


def schemas_of(models: Iterable[type[BaseModel]], mode: JsonSchemaMode) -> Any:
    return models_json_schema([(one, mode) for one in models], ref_template="#/components/schemas/{model}")[1]["$defs"]


def document(title: str, description: str, paths: dict[str, Any], schemas: dict[str, Any]) -> str:
    info = {"title": title, "version": "1", "description": description}
    whole = {"openapi": "3.1.0", "info": info, "paths": paths, "components": {"schemas": schemas}}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def _get(name: str, summary: str, responses: dict[str, Any], **more: Any) -> dict[str, Any]:
    refusals = {
        "403": json_content(Refusal, description="The request's host name is not one that the station answers to."),
        "503": json_content(Refusal, description="The archive cannot be read, or the station does not answer."),
    }
    return {"get": {"operationId": name, "summary": summary, **more, "responses": responses | refusals}}


def _series() -> dict[str, Any]:
    parameters = [{"name": "name", "in": "path", "required": True, "schema": {"type": "string", "enum": list(SERIES)}}]
    for name, schema in Query.model_json_schema()["properties"].items():
        described = {"description": schema.pop("description")} if "description" in schema else {}
        parameters.append({"name": name, "in": "query", **described, "schema": schema})
    page = json_content(Page, description=f"A page of up to {PAGE_ROWS:,} rows, or the whole table.")
    page["content"]["text/csv"] = {"schema": {"type": "string"}}
    page["headers"] = {WARNING_HEADER: {"description": "What a table lacks.", "schema": {"type": "string"}}}
    responses = {
        "200": page,
        "400": json_content(Refusal, description="A name or a range is wrong."),
        "410": json_content(Refusal, description="Pruning has left no row in the range."),
    }
    return _get("series", "One series of one run", responses, parameters=parameters)


def openapi_json() -> str:
    rows: list[type[BaseModel]] = [*dict.fromkeys(series.model for series in SERIES.values()), LiveSpinRow]
    schemas = schemas_of([Runs, Page, Refusal, *rows], "serialization")
    schemas[Page.__name__]["properties"]["rows"]["items"] = {"anyOf": [_reference(model) for model in rows]}
    for model in rows:
        schemas[model.__name__]["properties"].pop("version", None)
    metrics = {"description": "Prometheus's text format.", "content": {"text/plain": {"schema": {"type": "string"}}}}
    paths = {
        "/api/v1/runs": _get("runs", "The runs in the archive", {"200": json_content(Runs, description="Each run.")}),
        "/api/v1/series/{name}": _series(),
        "/metrics": _get("metrics", "The station's present state", {"200": metrics}),
    }
    return document("gpb-telemetry", "A ground station's history and metrics.", paths, schemas)
