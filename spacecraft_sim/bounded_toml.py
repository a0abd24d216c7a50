"""Parsing a scenario's TOML at a cost in proportion to its size."""

import re
import tomllib
from typing import Any

from protocol.errors import GpbError

# The parser's time and memory grow with the square of a key's parts. No setting has more than `readout.noise_v`.
_MAX_PARTS = 2
# Python refuses to read or print an integer of thousands of digits. The longest name has 22 characters.
_MAX_WORD = 200

# A string that is never closed matches too, so that no text is searched twice.
_COMMENT_OR_STRING = re.compile(
    r"""
      \#[^\n]*
    | "{3} [^"\\]* (?: (?: \\. | "(?!"") ) [^"\\]* )* "{0,5}
    | '{3} .*? (?: '{3,5} | \Z )
    | " [^"\\\n]* (?: \\. [^"\\\n]* )* "?
    | ' [^'\n]* '?
    """,
    re.VERBOSE | re.DOTALL,
)
_EXCESSES = {
    rf"(?:\.[ \t]*[\w-]+[ \t]*){{{_MAX_PARTS}}}": f"has more than {_MAX_PARTS} dotted parts",
    rf"(?<![\w-])[\w-]{{{_MAX_WORD + 1}}}": f"is longer than {_MAX_WORD} characters",
}


def parse_toml(text: str) -> dict[str, Any]:
    """Parse the text. Raise `GpbError` if it is not TOML, or has a key or a value that no scenario could need."""
    outline = _COMMENT_OR_STRING.sub(_blanked, text)
    for pattern, excess in _EXCESSES.items():
        if found := re.search(pattern, outline):
            line = outline.count("\n", 0, found.start()) + 1
            raise GpbError(f"line {line}: a key or a value {excess}, which is the limit")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        needs = "a decimal point, plain spaces, quotation marks and minus signs, and # before a title"
        raise GpbError(f"{error}; TOML needs {needs}") from None
    except RecursionError:
        raise GpbError("its arrays or tables are nested too deeply") from None


def _blanked(found: re.Match[str]) -> str:
    """Drop a comment, or turn a string into a plain word of its length, since it may be part of a key."""
    return "" if found[0].startswith("#") else "\n".join("s" * len(line) for line in found[0].split("\n"))
