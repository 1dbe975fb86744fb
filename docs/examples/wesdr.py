"""Progression of diabetic retinopathy: print the summary and write the component plot."""

import ssanova

data = ssanova.datasets.load("wesdr")
results = ssanova.SSANOVA("ret ~ s(dur)*s(bmi) + gly", data, family="binomial").fit()
print(results.summary())
results.plot().savefig("wesdr.png", dpi=100)
print("Wrote wesdr.png")
