"""The topics as an AsyncAPI 3 document, generated from the message models."""

import json
import re
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from protocol.instrument import GYROS
from protocol.messages import STAGES, Acknowledgement, Command
from protocol.messages.command_args import COMMANDS
from protocol.topics import DEFAULT_CRAFT, ROUTES, Route

_REFERENCE = "#/components/schemas/{model}"
# An operator, or a ground station of the user's own, must be able to publish these.
_UPLINK = (Command, Acknowledgement)
_PARAMETERS = {
    "craft": {"description": "The spacecraft's name.", "default": DEFAULT_CRAFT},
    "gyro": {"enum": [f"gyro{number}" for number in GYROS]},
    "stage": {"enum": list(STAGES)},
    "station": {"description": "ground, or ground-NAME when several share the work.", "default": "ground"},
    "name": {"description": "The station's NAME, when several share the work.", "default": "gyro12"},
}


class _Draft7(GenerateJsonSchema):
    """A generator of JSON Schema draft 7, which AsyncAPI's schemas extend and which spells tuples differently."""

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        result = super().tuple_schema(schema)
        result["items"] = result.pop("prefixItems")
        return result

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def field_is_required(self, field: object, total: bool) -> bool:
        return True  # every field is always sent, as null if it has no value


def _channel(name: str, route: Route) -> dict[str, Any]:
    address = "gpb/{craft}/" + route.address
    message: dict[str, Any] = {
        "contentType": "application/octet-stream",
        "description": "One CCSDS space packet with a CRC-32. `gpb spec xtce` describes it.",
        "payload": {"type": "string", "format": "binary"},
    }
    if route.model:
        message = {"payload": {"$ref": _REFERENCE.format(model=route.model.__name__)}}
    description = f"From the {route.sender}."
    if route.retained:
        description += " The latest is retained; an empty payload clears it when a new run begins."
    channel: dict[str, Any] = {
        "address": address,
        "description": description,
        "parameters": {level: _PARAMETERS[level] for level in re.findall(r"{(\w+)}", address)},
        "messages": {name: message},
    }
    if route.model in _UPLINK:
        channel["servers"] = [{"$ref": "#/servers/mqtt"}]  # a channel that names none is on all of them
    return channel


def _each_command(schemas: dict[str, Any]) -> None:
    """Tie each command's name to its arguments in the schemas, and let its sender leave out what has a default."""
    models: list[type[BaseModel]] = [Command, *COMMANDS.values()]
    for model in models:
        schemas[model.__name__]["required"] = [name for name, f in model.model_fields.items() if f.is_required()]
    schemas[Command.__name__]["oneOf"] = [
        {"title": name, "properties": {"name": {"const": name}, "args": {"$ref": _REFERENCE.format(model=m.__name__)}}}
        for name, m in COMMANDS.items()
    ]


def asyncapi_json() -> str:
    models: list[type[BaseModel]] = [*(route.model for route in ROUTES.values() if route.model), *COMMANDS.values()]
    _, schemas = models_json_schema(
        [(model, "serialization") for model in models], ref_template=_REFERENCE, schema_generator=_Draft7
    )
    _each_command(schemas["$defs"])
    document = {
        "asyncapi": "3.0.0",
        "info": {
            "title": "gpb-telemetry",
            "version": "1",
            "description": "What the spacecraft and the ground station publish, and the spacecraft's commands.",
        },
        "defaultContentType": "application/json",
        "servers": {
            "mqtt": {
                "host": "127.0.0.1:1883",
                "protocol": "mqtt",
                "protocolVersion": "3.1.1",
                "description": "The embedded broker. Under docker compose this port is subscribe-only too.",
            },
            "websocket": {
                "host": "127.0.0.1:9001",
                "pathname": "/mqtt",
                "protocol": "ws",
                "description": "Subscribe-only.",
            },
        },
        "channels": {name: _channel(name, route) for name, route in ROUTES.items()},
        "operations": {
            name: {"action": "receive" if route.model is Command else "send", "channel": {"$ref": f"#/channels/{name}"}}
            for name, route in ROUTES.items()
        },
        "components": {"schemas": schemas["$defs"]},
    }
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"
