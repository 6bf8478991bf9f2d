"""Rows in Dask frames. Dask schedules, shuffles and recovers; it is imported only when used."""
