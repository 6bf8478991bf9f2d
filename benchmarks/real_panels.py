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

    def read(self, folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = pd.read_csv(folder / self.file)
        if "log_income" in self.features:
            table["log_income"] = np.log1p(table["income"])
        return table[[*self.features, *self.roles.values()]], table[self.targets]


PANELS = [
    Panel(
        "Wisconsin",
        "wisconsin_property_fund.csv",
        ["LnCoverage", "lnDeduct", "NoClaimCredit"],
        ["VF", "VE", "VS"],
        {"id_col": "PolicyNum", "time_col": "Year"},
        [2009, 2010],
    ),
    Panel(
        "French coverages",
        "french_motor_coverages.csv.gz",
        ["DrivAge", "BonusMalus", "VehAge", "VehGas", "Region"],
        ["TPL", "Windscreen", "Damage"],
        {"id_col": "IDpol", "time_col": "Year"},
        [2004],
    ),
    Panel(
        "French panel",
        "french_motor_panel.csv.gz",
        ["Usage", "VehType", "VehPower"],
        ["NbClaim"],
        {"id_col": "IDpol", "time_col": "Year", "exposure_col": "Expo"},
        [2007],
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
    ),
]
