"""From a fitted model to premiums, relativities and the portfolio's claim count.

Every function takes a fitted estimator, or a fitted Pipeline or search that ends in one.
"""

from skcount.ratemaking._portfolio import portfolio_distribution
from skcount.ratemaking._premiums import loaded_premiums
from skcount.ratemaking._relativities import relativities
from skcount.ratemaking._table import premium_table

__all__ = ["loaded_premiums", "portfolio_distribution", "premium_table", "relativities"]
