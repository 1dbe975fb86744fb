"""Random effects, integrated out so that the solver sees only the other terms.

The effects are ``b = Lambda u`` with u standard normal at unit dispersion, as in lme4.
A is Z Lambda, M is A'WA + I, and E is M^-1 A'WX.
"""
