"""Factors, splines and the design matrix that they make."""
