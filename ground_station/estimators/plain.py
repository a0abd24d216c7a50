"""Arrays in a state that is saved as plain data. Pydantic writes the rest, and nothing is ever pickled."""

from base64 import b64decode, b64encode
from io import BytesIO
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

from protocol.instrument import Complexes, Floats


def _to_text(array: NDArray[np.generic]) -> str:
    np.save(buffer := BytesIO(), array, allow_pickle=False)
    return b64encode(buffer.getvalue()).decode()


def _from_text(text: str) -> NDArray[np.generic]:
    return np.asarray(np.load(BytesIO(b64decode(text)), allow_pickle=False))


PlainFloats: TypeAlias = Annotated[Floats, PlainValidator(_from_text), PlainSerializer(_to_text)]
PlainComplexes: TypeAlias = Annotated[Complexes, PlainValidator(_from_text), PlainSerializer(_to_text)]
