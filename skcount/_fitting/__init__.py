"""Constrained maximum likelihood. This layer knows no model, only the `Model` interface."""
