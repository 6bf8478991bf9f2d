"""Ids, times, lags and the stored claims of earlier periods."""
