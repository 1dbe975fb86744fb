"""Weight change and death in NHEFS: the tables and figures of a paper, written to this folder."""

import matplotlib.pyplot as plt
import numpy as np

import ssanova

data = ssanova.datasets.load("nhefs").rename(columns={"wt82_71": "weight change (kg)"})
change = "weight change (kg)"
formula = f"death ~ s(`{change}`)*sex + s(age) + s(smokeintensity) + exercise + qsmk"
results = ssanova.SSANOVA(formula, data, family="binomial").fit()

# Table 1: odds ratios of the covariates, and the tests of each term.
summary = results.summary()
print(summary)
with open("nhefs_table1.tex", "w", encoding="utf-8") as file:
    file.write(summary.as_latex())

# Table 2: odds ratios at chosen values, by sex.
ratios = results.ratio_curve(change, reference=0, values=[-10, -5, 5, 10], by="sex")
print(ratios)
ratios.summary_frame().to_csv("nhefs_table2.csv")

# Table 3: risks standardised to the cohort, and their differences from stable weight.
print(results.standardize(change, [-10, 0, 10]))
print(results.standardize(change, [-10, 10], reference=0, measure="difference"))

# The figure: the ratio curves, and the standardised risk with a band for the whole curve.
grid = np.linspace(-20, 25, 46)
risk = results.standardize(change, grid)
figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
results.ratio_curve(change, reference=0, values=grid, by="sex").plot(ax=left)
risk.plot(simultaneous=True, ax=right)
figure.savefig("nhefs.png", dpi=90)
print(risk.minimum())

results.report("nhefs.html", title="Weight change and death in NHEFS")
