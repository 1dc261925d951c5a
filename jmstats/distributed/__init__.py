"""The same fit on Dask. Only a model of Dask frames imports this package."""
