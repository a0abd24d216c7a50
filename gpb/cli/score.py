"""The command that scores estimators over many seeds."""

import logging
import os
import pkgutil
import sys
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from gpb.cli import options as o
from gpb.runtime.files import check_output
from protocol.errors import GpbError


def score(
    scenario: o.Scenario = "default",
    seeds: Annotated[int, o.option("seeds", "How many seeds to fly.", min=1, max=100_000)] = 2,
    first_seed: Annotated[int, o.option("first-seed", "The first of them.", min=0)] = 0,
    hours: o.Hours = 24,
    gyro: Annotated[list[int] | None, o.gyro_option("Only this gyroscope; repeat for more.")] = None,
    estimator: Annotated[
        list[str] | None, o.option("estimator", "Score this function too; repeat for more.", metavar="MODULE:FUNCTION")
    ] = None,
    dask: Annotated[str | None, o.option("dask", "Run on this Dask scheduler's workers.", metavar="ADDRESS")] = None,
    out: Annotated[Path | None, o.option("out", "Write a row for each estimate.", metavar="FILE.csv")] = None,
    report: Annotated[Path | None, o.option("report", "Write a page with plots.", metavar="FILE.html")] = None,
    force: o.Force = False,
) -> None:
    """Judge the five stages, the paper's chain and your own estimators against the truth."""
    from gpb import study
    from gpb.archives.export import write_table
    from gpb.display.terminal import print_table
    from gpb.runtime.file_kinds import REPORT, SCORES
    from gpb.study.report import write_report
    from gpb.study.scores import SUMMARY_COLUMNS

    for path, kind, suffixes in ((out, SCORES, [".csv"]), (report, REPORT, [".html", ".htm"])):
        if path:
            o.check_suffix(path, *suffixes)
            check_output(path, kind, force=force)
    estimators = {name: _imported(name) for name in estimator or ()}
    with ExitStack() as stack:
        executor = _on_dask(dask, estimator or [], stack) if dask else None
        scores = study.score(scenario, range(first_seed, first_seed + seeds), hours or 24, gyro, estimators, executor)
    print(title := f"{scenario}: {hours:g} simulated hours of each of seeds {first_seed} to {first_seed + seeds - 1}")
    print_table(SUMMARY_COLUMNS, scores.summary())
    for failure in scores.failures:
        print(failure)
    if out:
        rows = (dict(zip(scores, cells, strict=True)) for cells in zip(*scores.values(), strict=True))
        write_table(list(scores), rows, out)
    if report:
        write_report(report, title, scores)


def _imported(name: str) -> Any:
    sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise GpbError(
            f"cannot load the estimator {name!r} as MODULE:FUNCTION: {type(error).__name__}: {error}"
        ) from None


def _on_dask(address: str, estimators: list[str], stack: ExitStack) -> Executor:
    try:
        from distributed import Client

        client = stack.enter_context(Client(address, timeout=10))
    except ImportError:
        raise GpbError("--dask needs Dask; install the extra, as in pip install '.[dask]'") from None
    except (OSError, ValueError) as error:
        raise GpbError(f"no Dask scheduler answers at {address}: {error}") from None
    for name in estimators:
        if (module := Path(f"{name.partition(':')[0]}.py")).is_file():  # the cluster has only what is installed
            client.upload_file(str(module))
    if not client.nthreads():
        logging.warning("the Dask scheduler has no worker yet; waiting for one")
    executor: Executor = client.get_executor(pure=False)
    return executor
