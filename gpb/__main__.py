"""The `gpb` command."""

import os


def main() -> None:
    # The matrices here are small, and threads only fight over them. This must precede NumPy's import.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from gpb.cli import run

    run()


if __name__ == "__main__":
    main()
