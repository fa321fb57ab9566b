"""The entry point of the `airpool` command, which has a process to itself."""

from airpool.cli import main
from airpool.support.processes import tune_own_process


def launch() -> None:
    """Tune this process for speed, and run the command line."""
    tune_own_process()
    main()


if __name__ == "__main__":
    launch()
