"""A fit whose levels release 0.1 laid out by other rules than today's. Run with that release, this writes its file."""

import datetime
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyglmm

ROW = np.arange(24)
DATA = pd.DataFrame(
    {
        "y": np.sin(ROW),
        "month": [f"{1 + i % 11:02d}" for i in ROW],
        "pen": [f"{1 + i // 12:02d}" for i in ROW],
        "diet": pd.Categorical.from_codes(1 + ROW % 3, list("abcd")),
        "dam": np.where(ROW < 16, 0, 1 + ROW % 2),
        "day": pd.to_datetime("2020-01-01") + pd.to_timedelta(ROW % 4, "D"),
        "visit": pd.Categorical([datetime.date(2021, 1 + i % 5, 1) for i in ROW]),
        "tag": np.array(["1e+05", "007", "7"])[ROW // 8],
        "large": 276000912345678901 + ROW % 2,
    }
)


def report(fit):
    with warnings.catch_warnings(action="ignore", category=pyglmm.PyglmmWarning):
        return {"labels": list(fit.Sol), "new": fit.predict(DATA[::5], marginal=None)["fit"].tolist()}


if __name__ == "__main__":
    options = {"nitt": 12, "burnin": 0, "thin": 1, "chains": 1, "seed": 1, "pr": True, "sampler": "gibbs"}
    fit = pyglmm.fit("y ~ month + factor(pen) + diet", DATA, random="dam + day + visit + tag + large", **options)
    fit.save(Path(sys.argv[1]) / "format1.nc")
    (Path(sys.argv[1]) / "format1.json").write_text(json.dumps(report(fit)) + "\n")
