"""Warnings of skcount's own."""

__all__ = ["UnboundedEstimateWarning"]


class UnboundedEstimateWarning(UserWarning):
    """The data put no finite value on some parameter, as for a factor level with no claims.

    The fit has converged and its numbers are finite, but the parameters named are arbitrary.
    """
