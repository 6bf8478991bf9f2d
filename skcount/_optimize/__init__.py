"""Constrained maximum likelihood. This layer knows no model, only its `Likelihood`."""
