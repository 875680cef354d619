"""Files and stores. Nothing here knows of models; the public calls are in `mvgs_dask`."""
