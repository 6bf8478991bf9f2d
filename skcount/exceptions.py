"""The errors and warnings that skcount raises, with a class for each kind.

Catch or filter them by class. Their wording may change from one release to the next.
"""

from typing import Any

__all__ = [
    "ApproximationWarning",
    "BalanceWarning",
    "CollectedFrameWarning",
    "CollinearityWarning",
    "ColumnMatchingWarning",
    "DependenceWarning",
    "ExposureWarning",
    "HeavyTailWarning",
    "InputError",
    "LeverageWarning",
    "ModelSelectionWarning",
    "NoHistoryWarning",
    "ReplacedHistoryWarning",
    "SinglePeriodWarning",
    "SpellingWarning",
    "UnboundedEstimateWarning",
    "UnseenLevelWarning",
]


class InputError(ValueError):
    """A column or some rows of the input cannot be used as they are.

    The message is the three parts in order. Other mistakes raise a plain ``ValueError``.

    Attributes
    ----------
    subject : str
        What is at fault, such as ``"Column 'fire' of y"``.
    problem : str
        What is wrong with it, and in which rows.
    remedy : str
        What to do about it.
    """

    def __init__(self, subject: str, problem: str, remedy: str) -> None:
        self.subject, self.problem, self.remedy = subject, problem, remedy
        # After a list of rows, the remedy starts a new line.
        gap = "\n" if "\n" in problem else " "
        super().__init__(f"{subject} {problem}{gap}{remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.subject, self.problem, self.remedy), vars(self)


class UnboundedEstimateWarning(UserWarning):
    """The data put no finite value on some parameter, as for a factor level with no claims.

    The fit has converged and its numbers are finite, but the parameters named are arbitrary.
    """


class HeavyTailWarning(UnboundedEstimateWarning):
    """The fitted means rest on a far tail that the data do not show, and are unfit for pricing."""


class SinglePeriodWarning(UnboundedEstimateWarning):
    """No training row has a known past, so the dependence over time could not be estimated."""


class BalanceWarning(UserWarning):
    """A model or tariff expects far more or far less of some target than its training rows had."""


class ExposureWarning(UserWarning):
    """The exposures or the rows of a period are such that the model may not price them fairly."""


class ApproximationWarning(UserWarning):
    """The numerical integration was too coarse for these data, so the estimates are rough."""


class CollinearityWarning(UserWarning):
    """A column is so nearly a combination of the others that it is left out, or is mostly noise."""


class LeverageWarning(UserWarning):
    """A rare extreme value decides a linear feature's coefficient, or a tariff's level."""


class DependenceWarning(UserWarning):
    """The counts depend on one another in a way that the model or the test leaves out."""


class NoHistoryWarning(UserWarning):
    """The model has no stored history, so it predicts every subject as a new one."""


class ReplacedHistoryWarning(UserWarning):
    """New rows replace a stored period of which they seem to be only a part."""


class UnseenLevelWarning(UserWarning):
    """A row has a level, a combination of values or an unknown past that no training row had."""


class SpellingWarning(UserWarning):
    """Two levels or ids differ only in spelling, and are treated as different."""


class ColumnMatchingWarning(UserWarning):
    """Columns were matched by their position, and may have gone to the wrong feature or target."""


class ModelSelectionWarning(UserWarning):
    """A search or a cross-validation was run in a way that can favour the wrong model."""


class CollectedFrameWarning(UserWarning):
    """A Dask frame had to be collected into the memory of one process."""
