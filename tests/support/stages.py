"""Changing the table of stages for one test."""

from dataclasses import replace

from ground_station.pipeline import stages


def with_run(monkeypatch, name, run):
    row = next(row for row in stages.STAGES if row.name == name)
    monkeypatch.setattr(stages, "STAGES", [replace(r, run=run) if r is row else r for r in stages.STAGES])
    return row.run


def broken(*_):
    raise ZeroDivisionError("a bug")
