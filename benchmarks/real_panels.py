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
    roles: dict[str, str | list[str]]
    tested: list[int]
    #: The options for a tariff with curves and shrunk factors.
    terms: dict

    def read(self, folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = pd.read_csv(folder / self.file)
        if "log_income" in self.features:
            table["log_income"] = np.log1p(table["income"])
        if self.file == SIX_LINES.file:
            table = _with_lines_held(table)
        return table[[*self.features, *np.hstack([*self.roles.values()])]], table[self.targets]


def _with_lines_held(table: pd.DataFrame) -> pd.DataFrame:
    """A line is held where its sum insured is positive. Claims in 9 other cells are left out."""
    columns = {"type": table.filter(regex="^Type").idxmax(axis=1)}
    for line in LINES:
        held = (table[f"Coverage{line}"] > 0).astype(int)
        columns[f"held_{line}"], columns[line] = held, held * table[f"Freq{line}"]
        columns[f"log_coverage_{line}"] = np.log(table[f"Coverage{line}"] + 0.01)
    table = table.assign(**columns)
    return table[table.filter(like="held_").any(axis=1)]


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
LINES = ["BC", "IM", "PN", "PO", "CN", "CO"]
SIX_LINES = Panel(
    "Wisconsin six lines",
    "wisconsin_multiline.csv.gz",
    ["type", *(f"log_coverage_{line}" for line in LINES)],
    LINES,
    {"id_col": "PolicyNum", "time_col": "Year", "exposure_col": [f"held_{x}" for x in LINES]},
    [2010],
    {"smooth": ["log_coverage_BC"], "shrink": ["type"]},
)


def panel_named(label: str) -> Panel:
    return next(panel for panel in PANELS if panel.label == label)


def exposures(X: pd.DataFrame, targets: list[str], exposure_col: str | list | None) -> pd.DataFrame:
    """Each row's exposure for each target."""
    values = X[np.atleast_1d(exposure_col)].to_numpy(float) if exposure_col else 1.0
    return pd.DataFrame(values * np.ones((len(X), len(targets))), X.index, targets)


def past_sums(X: pd.DataFrame, y: pd.DataFrame, roles: dict) -> pd.DataFrame:
    """Each row's past exposures, and its claims per unit of them, from strictly earlier rows."""

    def before(values: pd.DataFrame) -> pd.DataFrame:
        in_order = values.loc[X[roles["time_col"]].sort_values().index]
        return in_order.groupby(X[roles["id_col"]]).cumsum() - in_order

    at_risk = before(exposures(X, list(y), roles["exposure_col"])).round(9)
    means = (before(y) / at_risk.where(at_risk > 0)).add_prefix("past_mean_")
    distinct = at_risk.iloc[:, : np.size(roles["exposure_col"])]
    return means.join(distinct.add_prefix("past_exposure_"))


def belgian(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """The Belgian cross-section's features with ``expo``, its claims, and which rows to test."""
    table = pd.read_csv(folder / "belgian_mtpl.csv.gz").astype({"postcode": "category"})
    factors = ["coverage", "sex", "fuel", "use", "fleet", "postcode"]
    return table[[*factors, *BELGIAN_CURVES, "expo"]], table["nclaims"], table["id"] % 5 == 0
