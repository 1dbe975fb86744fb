"""The model of Lin et al. (2000), equation 38, on a SIMULATED cohort: no result is a finding."""

import ssanova

data = ssanova.datasets.load("beaver_dam_simulated")
formula = "y ~ s(sys)*s(chol) + age + bmi + horm + drin"
results = ssanova.SSANOVA(formula, data, family="binomial").fit("rangacv")
print(results.summary())

# As the paper's figures 9 to 11: risk against cholesterol, by blood pressure, age and hormones.
figure = results.plot_sections("chol", by={"sys": [108, 157]}, col="age", row="horm")
figure.supxlabel("Simulated data", fontsize="small")
figure.savefig("beaver_dam.png", dpi=80)
