"""The time that build_panel takes for a million simulated spells.

python benchmarks/build_panel.py
"""

import time

import numpy as np
import pandas as pd

from skcount import build_panel

N_SPELLS, N_CLAIMS = 1_000_000, 100_000
COLUMNS = {"id_col": "policy", "start_col": "start", "end_col": "end", "claim_date_col": "date"}


def simulate(rng):
    """Policies with four consecutive spells of up to a year each, in random order."""
    days = rng.integers(30, 366, (N_SPELLS // 4, 4))
    stop = np.datetime64("2018-01-01") + rng.integers(0, 730, (len(days), 1)) + days.cumsum(axis=1)
    spells = pd.DataFrame(
        {
            "policy": np.repeat([f"P{i}" for i in range(len(days))], 4),
            "vehicle": np.repeat(np.arange(len(days)), 4),
            "start": (stop - days).ravel(),
            "end": (stop - 1).ravel(),
            "zone": pd.Categorical(rng.choice(list("ABCDE"), N_SPELLS)),
            "age": rng.integers(18, 90, N_SPELLS),
        }
    )
    hit = rng.integers(0, N_SPELLS, N_CLAIMS)
    claims = spells.loc[hit, ["policy", "vehicle"]].assign(
        date=(stop - 1).ravel()[hit] - rng.integers(0, days.ravel()[hit]),
        cover=rng.choice(["liability", "damage", "theft"], N_CLAIMS),
        cost=rng.lognormal(7, 1, N_CLAIMS),
    )
    return spells.sample(frac=1, random_state=0), claims


def report(name, spells, claims, **options):
    began = time.perf_counter()
    X, y, _ = build_panel(
        spells, claims, **COLUMNS, claim_type_col="cover", amount_col="cost", **options
    )
    seconds = time.perf_counter() - began
    assert y.to_numpy().sum() == len(claims)
    print(f"{name:<20}{len(spells):>10,} spells{len(X):>11,} rows{seconds:>7.2f} s")


def main():
    spells, claims = simulate(np.random.default_rng(0))
    report("years", spells, claims)
    report("quarters", spells, claims, freq="Q")
    report("dates as ISO text", spells.astype({"start": str, "end": str}), claims)
    report("one fleet", spells.assign(policy=1), claims.assign(policy=1), on=["policy", "vehicle"])


if __name__ == "__main__":
    main()
