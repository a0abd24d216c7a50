"""What can go wrong with an archive as a whole."""

from protocol.errors import GpbError


class ArchiveError(GpbError):
    """The archive cannot be opened, read or written."""


class ArchiveLost(ArchiveError):
    """The file is no longer the one that was being written. Trying again cannot help."""
