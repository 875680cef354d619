"""Multivariate genomic prediction. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from mvgs_dask.version import __version__ as __version__

# Loaded on first use, so that `mvgs --help` does not wait for numba and xarray.
_HOMES = {
    "Fit": "mvgs_dask.results.fit_result",
    "InputError": "mvgs_storage.common.errors",
    "compare": "mvgs_dask.breeding.selection.comparing",
    "scan": "mvgs_dask.breeding.scanning.scan",
    "cross": "mvgs_dask.breeding.crossing.usefulness",
    "cross_validate": "mvgs_dask.workflow.validation.cross_validation",
    "environment_classes": "mvgs_dask.breeding.selection.ranking",
    "fit": "mvgs_dask.workflow.fitting",
    "import_genotypes": "mvgs_storage.importing.genotype_import",
    "import_phenotypes": "mvgs_storage.stores.phenotype_store",
    "load_fit": "mvgs_dask.results.fit_result",
    "open_genotypes": "mvgs_storage.importing.genotype_import",
    "select": "mvgs_dask.breeding.selection.ranking",
    "simulate_genotypes": "mvgs_dask.simulate.genotypes",
    "simulate_trials": "mvgs_dask.simulate.trials",
    "write_report": "mvgs_dask.report.page",
}
__all__ = [
    "Fit",
    "InputError",
    "compare",
    "scan",
    "cross",
    "cross_validate",
    "environment_classes",
    "fit",
    "import_genotypes",
    "import_phenotypes",
    "load_fit",
    "open_genotypes",
    "plots",
    "select",
    "simulate_genotypes",
    "simulate_trials",
    "write_report",
]


if TYPE_CHECKING:
    from mvgs_dask.breeding.crossing.usefulness import cross
    from mvgs_dask.breeding.scanning.scan import scan
    from mvgs_dask.breeding.selection.comparing import compare
    from mvgs_dask.breeding.selection.ranking import environment_classes, select
    from mvgs_dask.report import plots
    from mvgs_dask.report.page import write_report
    from mvgs_dask.results.fit_result import Fit, load_fit
    from mvgs_dask.simulate.genotypes import simulate_genotypes
    from mvgs_dask.simulate.trials import simulate_trials
    from mvgs_dask.workflow.fitting import fit
    from mvgs_dask.workflow.validation.cross_validation import cross_validate
    from mvgs_storage.common.errors import InputError
    from mvgs_storage.importing.genotype_import import import_genotypes, open_genotypes
    from mvgs_storage.stores.phenotype_store import import_phenotypes
else:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module("mvgs_dask.report.plots")
        if name not in _HOMES:
            raise AttributeError(f"module 'mvgs_dask' has no attribute {name!r}")
        found = getattr(import_module(_HOMES[name]), name)
        if not isinstance(found, type):
            found = import_module("mvgs_storage.common.keywords").public(found)
            found.__module__ = __name__  # where pickle finds it
        return globals().setdefault(name, found)


def __dir__() -> list[str]:
    return __all__
