"""States that are saved as plain data. Pydantic writes all but their arrays, and nothing is ever pickled."""

from base64 import b64decode, b64encode
from functools import cache
from io import BytesIO
from typing import Annotated, Any, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, GetPydanticSchema, PlainSerializer, PlainValidator, TypeAdapter
from pydantic_core import core_schema

from protocol.instrument import Complexes, Floats


def _to_text(array: NDArray[np.generic]) -> str:
    np.save(buffer := BytesIO(), array, allow_pickle=False)
    return b64encode(buffer.getvalue()).decode()


def _from_text(text: str) -> NDArray[np.generic]:
    return np.asarray(np.load(BytesIO(b64decode(text)), allow_pickle=False))


PlainFloats: TypeAlias = Annotated[Floats, PlainValidator(_from_text), PlainSerializer(_to_text)]
PlainComplexes: TypeAlias = Annotated[Complexes, PlainValidator(_from_text), PlainSerializer(_to_text)]
# Marks a field that only plots need, and that is None by the time of saving.
UNSAVED = GetPydanticSchema(lambda *_: core_schema.none_schema())


class Plain:
    """The base of a dataclass that can be saved."""

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings")

    def to_bytes(self) -> bytes:
        """Write JSON from which every number comes back to the last bit."""
        return self._adapter().dump_json(self, by_alias=True)

    @classmethod
    def from_bytes(cls, text: bytes) -> Self:
        """Read a state that `to_bytes` wrote. Raise `ValueError` if the text is not one."""
        return cast(Self, cls._adapter().validate_json(text))

    @classmethod
    @cache
    def _adapter(cls) -> TypeAdapter[Any]:
        return TypeAdapter(cls)
