"""How a model uses a row's past."""

from dataclasses import dataclass
from typing import Literal

from skcount._inputs.lags import Lags

WAYS_TO_PASS_A_PAST = (
    "Pass y_lag= (NaN for a new customer) or set lag_cols; or have it looked up, with id_col and "
    "time_col (or ids= and time=). In a search or cross-validation, only the columns reach the "
    "scorer, unless metadata routing is enabled."
)


@dataclass(frozen=True)
class Memory:
    """How a model uses a row's past: not at all, its last few periods, or the whole of it."""

    kind: Literal["none", "lags", "regressors", "history"] = "none"
    order: int = 0
    #: Whether only the rows with all of those periods known are fitted.
    condition: bool = False

    @property
    def is_needed(self) -> bool:
        return self.kind == "history" or (self.kind != "none" and self.order > 0)

    def given_lags(self, lags: Lags) -> Lags:
        """The part of ``y_lag`` that the model reads."""
        if self.kind == "history":
            return lags
        if len(lags) < self.order:
            raise ValueError(
                f"The model needs {self.order} past periods, but y_lag (or lag_cols) has "
                f"{len(lags)}. Add the older ones, with NaN where they are unknown."
            )
        return lags.latest(self.order)
