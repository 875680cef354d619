import pytest

from mvgs_dask.simulate.writing import write_simulation


@pytest.fixture(scope="session")
def trial_files(tmp_path_factory):
    """The arguments of a fit of a small simulated trial."""
    folder = tmp_path_factory.mktemp("trial") / "data"
    write_simulation(folder, n_lines=200, n_markers=900, n_envs=6, fill=0.4, factors=2)
    return [folder / "genotypes.bed", folder / "phenotypes.csv", "--env", "env"]
