"""Queries on an archive's series. `read` is public; the HTTP routes and `gpb export --series` share its reader."""

import gpb.shadowing  # noqa: F401
from gpb.history.answer import Pruned
from gpb.history.arrays import IncompleteWarning, read

__all__ = ["IncompleteWarning", "Pruned", "read"]
