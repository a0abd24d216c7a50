"""The matching of messages for `wait_for`. A value that no message could have is an error at once, and not a wait."""

from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from protocol.errors import GpbError, first_problem
from protocol.messages import Message
from protocol.topics import ROUTES

M = TypeVar("M", bound=Message)


def _check_model(model: object) -> None:
    models = [route.model for route in ROUTES.values() if route.model]
    if model not in models:
        raise GpbError(f"{model!r} is not a message class; there are {', '.join(sorted(m.__name__ for m in models))}")


def matcher(
    model: type[M], where: Callable[[M], object] | None, fields: Mapping[str, object], gyros: Collection[int]
) -> tuple[Callable[[M], object], str]:
    """Return a test for messages that have these field values and satisfy `where`, and a description of it."""
    _check_model(model)
    for name, value in fields.items():
        _check_value(model, name, value)
    if fields.get("gyro") not in (None, *gyros):
        raise GpbError(f"the mission has no gyroscope {fields['gyro']!r}; it has {', '.join(map(str, gyros))}")

    def matches(message: M) -> object:
        return all(getattr(message, name) == value for name, value in fields.items()) and (not where or where(message))

    terms = [f"{name}={value!r}" for name, value in fields.items()] + (["where=…"] if where else [])
    return matches, f"{model.__name__}({', '.join(terms)})"


def _check_value(model: type[Message], name: str, value: object) -> None:
    if name not in model.model_fields:
        raise GpbError(f"{model.__name__} has no field {name!r}")
    if not isinstance(value, str | int | float | None):
        return  # such as pytest.approx, which has its own idea of equal
    field = model.model_fields[name]
    annotation: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    try:
        is_possible = TypeAdapter(annotation).validate_python(value) == value
    except ValidationError as error:
        raise GpbError(f"no {model.__name__} can have that {name}: {first_problem(error)}") from None
    if not is_possible:
        raise GpbError(f"no {model.__name__} can have that {name}: {value!r} is of the wrong type")
