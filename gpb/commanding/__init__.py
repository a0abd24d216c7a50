"""Sending commands, for the command line, the fixture and the page."""
