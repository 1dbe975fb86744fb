"""Survival after breast cancer: a paper's table and figures, written to this folder."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ssanova

data = ssanova.datasets.load("rotterdam")
data["years"] = data["dtime"] / 365.25
data["size"] = pd.Categorical(data["size"], ["<=20", "20-50", ">50"])
labels = {
    "age": ("Age at surgery", "years"),
    "nodes": "Positive lymph nodes",
    "pgr": ("Progesterone receptors", "fmol/l"),
    "years": "Years since surgery",
}


def fit(terms):
    return ssanova.SSANOVA(f"Surv(years, death) ~ {terms}", data, "cox", labels=labels).fit()


crude = fit("s(nodes)")
results = fit("s(nodes) + s(age) + s(pgr) + size + hormon + strata(grade)")
print(results.summary())

# The table: hazard ratios against no positive nodes.
table = ssanova.table({"Crude": crude, "Adjusted": results}, "nodes", [1, 3, 6, 12], reference=0)
print(table)
Path("rotterdam_table.tex").write_text(table.as_latex(), encoding="utf-8")
print(results.standardize("nodes", [3, 12], reference=1, measure="difference", time=10))

# The receptors fail the test of proportional hazards, so their ratio is let vary with time.
print(results.test_proportional_hazards())
data["positive"] = (data["pgr"] >= 10).astype(int)
labels["positive"] = "receptor-positive"
varying = fit("s(nodes) + s(age) + size + positive + s(years):positive + strata(grade)")

figure, axes = plt.subplots(2, 2, figsize=(10.5, 8), layout="constrained")
results.ratio_curve("nodes", reference=0).plot(ax=axes[0, 0])
results.ratio_curve("age", reference=50).plot(ax=axes[0, 1])
women = {"nodes": [0, 3, 12], "age": 55, "pgr": 40, "size": "20-50", "hormon": 0, "grade": 3}
results.survival(women).plot(ax=axes[1, 0])
varying.plot("s(years):positive", ax=axes[1, 1])
figure.savefig("rotterdam.png", dpi=90)

results.report("rotterdam.html", title="Survival after surgery for breast cancer")
