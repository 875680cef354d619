"""The engine on Dask actors, and independent fits as tasks."""
