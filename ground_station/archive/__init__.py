"""The SQLite archive: its tables, writing to it, and pruning it."""
