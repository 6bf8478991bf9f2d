"""From a fitted model to a tariff, premiums and the whole portfolio's claims.

A function that takes a fitted model also takes a fitted Pipeline or search that ends in one.
"""

from skcount._tariff.tariff import Tariff
from skcount.ratemaking._checks import check_prices
from skcount.ratemaking._comparison import compare_premiums
from skcount.ratemaking._portfolio import backtest, portfolio_distribution
from skcount.ratemaking._premium_table import premium_table
from skcount.ratemaking._premiums import loaded_premiums
from skcount.ratemaking._price_book import price_book
from skcount.ratemaking._rating_table import explain, rating_table, relativities

__all__ = [
    "Tariff",
    "backtest",
    "check_prices",
    "compare_premiums",
    "explain",
    "loaded_premiums",
    "portfolio_distribution",
    "premium_table",
    "price_book",
    "rating_table",
    "relativities",
]
