"""Diabetes in NHANES, with its design and imputed covariates: a table and a figure."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

import ssanova

data = ssanova.datasets.load("nhanes")
design = ssanova.Survey("weight", strata="stratum", psu="psu")
labels = {"bmi": ("Body-mass index", "kg/m²"), "age": ("Age", "years")}

# Impute from the outcome, the weights and the bend in age too, or the curves would flatten.
numbers = pd.get_dummies(data[["diabetes", "sex", "race"]], drop_first=True).astype(float)
numbers.columns = [f"x{j}" for j in range(numbers.shape[1])]
numbers = numbers.join(data[["age", "bmi", "poverty", "sbp", "weight"]]).assign(
    age2=data["age"] ** 2
)
np.random.seed(0)  # noqa: NPY002  (MICEData draws from the global generator)
imputer = MICEData(numbers)
imputations = []
for _ in range(5):  # a paper would use 20 or more
    imputer.update_all(2)
    imputations.append(data.assign(bmi=imputer.data["bmi"], poverty=imputer.data["poverty"]))


def fit(terms):
    # Ages above 80 are recorded as 80, so those people are outside the domain.
    options = {"survey": design, "subset": data["age"] < 80, "labels": labels}
    return ssanova.pool(
        ssanova.SSANOVA(f"diabetes ~ {terms}", one, "binomial", **options).fit()
        for one in imputations
    )


crude, results = fit("s(bmi)"), fit("s(bmi) + s(age) + sex + race + poverty")
print(results.summary())

table = ssanova.table({"Crude": crude, "Adjusted": results}, "bmi", [20, 30, 35, 40], reference=25)
print(table)
Path("nhanes_table.html").write_text(table.as_html(), encoding="utf-8")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
results.ratio_curve("bmi", reference=25).plot(ax=left)
results.plot_sections("age", by={"bmi": [22, 30, 40]}, ax=right)
figure.savefig("nhanes.png", dpi=90)
