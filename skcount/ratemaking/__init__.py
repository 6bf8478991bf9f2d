"""From a fitted model to a tariff, premiums and the whole portfolio's claims.

Every function takes a fitted estimator, or a fitted Pipeline or search that ends in one.
"""

from skcount.ratemaking._backtest import backtest
from skcount.ratemaking._book import price_book
from skcount.ratemaking._portfolio import portfolio_distribution
from skcount.ratemaking._premiums import loaded_premiums
from skcount.ratemaking._rating_table import explain, rating_table
from skcount.ratemaking._relativities import relativities
from skcount.ratemaking._table import premium_table

__all__ = [
    "backtest",
    "explain",
    "loaded_premiums",
    "portfolio_distribution",
    "premium_table",
    "price_book",
    "rating_table",
    "relativities",
]
