"""A model whose formula now means something else, as release 0.2.0 saved it.

The files were made by ``python -m tests.storage.old_expressions`` under that release. Never remake
them.
"""

import json
from pathlib import Path

import numpy as np

import ssanova
from tests.support import mixed_data

FILE = Path(__file__).with_name("old_expressions.ssanova")
FORMULA = (
    "y ~ I(2 * f %in% c(2, 4)) + center(2 * id %% 7) + I(id %% 2) + I(~(x > median(x)) * z)"
    " + I(g %in% c('a')) + I(weighted(z, c(c(1, 2), c(3, 4))) - mean(w)) + poly(t, z, degree=2)"
    " + events:cr(w, df=3, extrapolation='clip') + rcs(count, 3) + np.fmax(x, z, w)"
    " + I(positive > quantile(3 * positive %% 4, 0.3)) + offset(id / 9 %% 2)"
)
FUNCTIONS = {"weighted": lambda z, pairs: z ** len(pairs), "np.fmax": np.fmax}


def rows():
    data = mixed_data()
    return data.assign(g=data["g"].where(data.index % 5 > 0))


def outputs(results):
    """Predictions with their errors, where g is missing and w is beyond its range too."""
    new = rows().head(12)
    found = results.get_prediction(new.assign(w=np.linspace(0.1, 1.5, 12)))
    return np.array([found.predicted, found.se]).tolist()


if __name__ == "__main__":
    assert not FILE.exists(), "the file is there already"
    results = ssanova.SSANOVA(FORMULA, rows(), functions=FUNCTIONS).fit()
    results.save(FILE)
    record = {"names": list(results.params.index), "outputs": outputs(results)}
    FILE.with_suffix(".json").write_text(json.dumps(record))
