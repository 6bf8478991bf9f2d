"""The values that an option may take, and the error for any other."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class Rule(NamedTuple):
    """The values that an option takes, in words and as a test."""

    words: str
    allows: Callable[[Any], bool]


def one_of(*choices: str | None) -> Rule:
    return Rule(
        "one of " + ", ".join(map(repr, choices)),
        lambda value: isinstance(value, str | None) and value in choices,
    )


def whole_number(minimum: int, *alternatives: str | None) -> Rule:
    """A whole number of at least ``minimum``, or one of the ``alternatives``."""
    return Rule(
        " or ".join([f"a whole number from {minimum}", *map(repr, alternatives)]),
        lambda v: int(v) >= minimum if isinstance(v, Integral) else one_of(*alternatives).allows(v),
    )


FLAG = Rule("True or False", lambda value: isinstance(value, bool | np.bool_))
MARGINS = one_of("negbin", "poisson")
NON_NEGATIVE = Rule("a number from 0", lambda v: isinstance(v, Real) and 0 <= float(v) < np.inf)


def check_options(estimator: Any, rules: Mapping[str, Rule]) -> None:
    """Refuse the first option of ``estimator`` that breaks its rule."""
    for name, rule in rules.items():
        if not rule.allows(value := getattr(estimator, name)):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be {rule.words}, "
                f"not {value!r}."
            )
