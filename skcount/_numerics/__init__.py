"""Numerical tools that know no model: jets, special functions, recursions and quadrature."""
