"""The `mvgs` command: a thin layer over the Python calls, and the only code that prints.

Commands import the library inside their bodies, so that `--help` stays quick.
"""

from mvgs_dask.cli.main import main

__all__ = ["main"]
