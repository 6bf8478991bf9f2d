"""The public panels that the benchmarks read, with their features and the years to test."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Panel(NamedTuple):
    label: str
    file: str
    features: list[str]
    targets: list[str]
    roles: dict[str, str]
    tested: list[int]
    #: The options for a tariff with curves and shrunk factors.
    terms: dict

    def read(self, folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = pd.read_csv(folder / self.file)
        if "log_income" in self.features:
            table["log_income"] = np.log1p(table["income"])
        return table[[*self.features, *self.roles.values()]], table[self.targets]


BELGIAN_CURVES = ["ageph", "bm", "power", "agec"]
PANELS = [
    Panel(
        "Wisconsin",
        "wisconsin_property_fund.csv",
        ["LnCoverage", "lnDeduct", "NoClaimCredit"],
        ["VF", "VE", "VS"],
        {"id_col": "PolicyNum", "time_col": "Year"},
        [2009, 2010],
        {"smooth": ["LnCoverage", "lnDeduct"]},
    ),
    Panel(
        "French coverages",
        "french_motor_coverages.csv.gz",
        ["DrivAge", "BonusMalus", "VehAge", "VehGas", "Region"],
        ["TPL", "Windscreen", "Damage"],
        {"id_col": "IDpol", "time_col": "Year"},
        [2004],
        {"smooth": ["DrivAge", "BonusMalus", "VehAge"], "shrink": ["Region"]},
    ),
    Panel(
        "French panel",
        "french_motor_panel.csv.gz",
        ["Usage", "VehType", "VehPower"],
        ["NbClaim"],
        {"id_col": "IDpol", "time_col": "Year", "exposure_col": "Expo"},
        [2007],
        {
            "shrink": ["Usage", "VehType", "VehPower"],
            "interactions": [("Usage", "VehType"), ("Usage", "VehPower"), ("VehType", "VehPower")],
        },
    ),
    Panel(
        "RAND year",
        "rand_hie.csv.gz",
        [
            "coins",
            "idp",
            "site",
            "xage",
            "female",
            "log_income",
            "disea",
            "physlm",
            "mhi",
            "health",
        ],
        ["mdvis", "notmdvis", "totadm"],
        {"id_col": "zper", "time_col": "year", "exposure_col": "time"},
        [3],
        {"smooth": ["xage", "log_income", "disea", "mhi"], "shrink": ["site"]},
    ),
]


def panel_named(label: str) -> Panel:
    return next(panel for panel in PANELS if panel.label == label)


def past_sums(X: pd.DataFrame, y: pd.DataFrame, roles: dict) -> pd.DataFrame:
    """Each row's ``past_exposure``, and its claims per unit of that, from strictly earlier rows."""
    exposure = X[roles["exposure_col"]] if roles.get("exposure_col") else 1.0
    in_order = y.assign(exposure=exposure).loc[X[roles["time_col"]].sort_values().index]
    before = in_order.groupby(X[roles["id_col"]]).cumsum() - in_order
    at_risk = before.pop("exposure").round(9)
    means = before.div(at_risk.where(at_risk > 0), axis=0).add_prefix("past_mean_")
    return means.assign(past_exposure=at_risk)


def belgian(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """The Belgian cross-section's features with ``expo``, its claims, and which rows to test."""
    table = pd.read_csv(folder / "belgian_mtpl.csv.gz").astype({"postcode": "category"})
    factors = ["coverage", "sex", "fuel", "use", "fleet", "postcode"]
    return table[[*factors, *BELGIAN_CURVES, "expo"]], table["nclaims"], table["id"] % 5 == 0
