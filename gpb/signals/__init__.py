"""Readers for users' own signals. Each yields one channel in pieces, so memory does not grow with the file."""
