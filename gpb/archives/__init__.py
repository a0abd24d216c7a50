"""Getting data back out of an archive: as files, or onto a broker again."""
