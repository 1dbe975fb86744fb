"""The model behind the saved files in this folder, which every later release must open.

Run ``python -m tests.storage.fixture`` once for a new format version. Never remake an old file.
"""

import json
from pathlib import Path

import pandas as pd

from ssanova.storage.archive import VERSION
from tests.support import fit, mixed_data

FOLDER = Path(__file__).parent
FORMULA = (
    "binary ~ s(x)*s(when) + s(z, w) + s(t, period=1)*h + s(o) + s(C(id)) + ridge(f, events)"
    " + C(g, Sum) + scale(y) + offset(log(t))"
)


def rows():
    data = mixed_data(400)
    return data.assign(when=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index * 7 % 300, "D"))


def outputs(results, new):
    """Numbers that depend on every part of a saved model."""
    estimates = [
        results.get_prediction(new),
        results.get_component("s(x):s(when)", new),
        results.get_component("s(t):h", new, center="domain"),
        results.ratio_curve("x", values=[0.2, 0.8]),
    ]
    parts = [results.params, results.bse, results.edf, results.lambdas, results.anova()["p"]]
    parts += [[results.deviance, results.llf, results.score, results.nobs]]
    return [list(map(float, part)) for part in (*parts, *(e.conf_int().ravel() for e in estimates))]


if __name__ == "__main__":
    results, new = fit(FORMULA, rows(), "binomial", method="reml"), rows().head(4)
    target = FOLDER / f"version_{VERSION}.ssanova"
    assert not target.exists(), "this version has its file already"
    results.save(target)
    record = {"rows": new.astype({"when": str}).to_dict("list"), "outputs": outputs(results, new)}
    target.with_suffix(".json").write_text(json.dumps(record))
