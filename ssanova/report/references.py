"""The works that a methods paragraph may cite, by the words in which it cites them."""

WORKS = {
    "Barnard and Rubin 1999": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple "
    "imputation. Biometrika 1999;86:948-955.",
    "Binder 1983": "Binder DA. On the variances of asymptotically normal estimators from complex "
    "surveys. Int Stat Rev 1983;51:279-292.",
    "Breslow and Clayton 1993": "Breslow NE, Clayton DG. Approximate inference in generalized "
    "linear mixed models. J Am Stat Assoc 1993;88:9-25.",
    "Breslow and Day 1980": "Breslow NE, Day NE. Statistical Methods in Cancer Research, vol. 1: "
    "The Analysis of Case-Control Studies. IARC; 1980.",
    "Cole and Green 1992": "Cole TJ, Green PJ. Smoothing reference centile curves: the LMS method "
    "and penalized likelihood. Stat Med 1992;11:1305-1319.",
    "Cox 1972": "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187-220.",
    "Dunn and Smyth 1996": "Dunn PK, Smyth GK. Randomized quantile residuals. J Comput Graph Stat "
    "1996;5:236-244.",
    "Fine and Gray 1999": "Fine JP, Gray RJ. A proportional hazards model for the subdistribution "
    "of a competing risk. J Am Stat Assoc 1999;94:496-509.",
    "Gasparrini et al. 2017": "Gasparrini A, Scheipl F, Armstrong B, Kenward MG. A penalized "
    "framework for distributed lag non-linear models. Biometrics 2017;73:938-948.",
    "Grambsch and Therneau 1994": "Grambsch PM, Therneau TM. Proportional hazards tests and "
    "diagnostics based on weighted residuals. Biometrika 1994;81:515-526.",
    "Gu and Wahba 1993": "Gu C, Wahba G. Smoothing spline ANOVA with component-wise Bayesian "
    '"confidence intervals". J Comput Graph Stat 1993;2:97-117.',
    "Liang and Zeger 1986": "Liang KY, Zeger SL. Longitudinal data analysis using generalized "
    "linear models. Biometrika 1986;73:13-22.",
    "Lin 1997": "Lin X. Variance component testing in generalised linear models with random "
    "effects. Biometrika 1997;84:309-326.",
    "McCullagh 1980": "McCullagh P. Regression models for ordinal data. J R Stat Soc B "
    "1980;42:109-142.",
    "Nelder and Wedderburn 1972": "Nelder JA, Wedderburn RWM. Generalized linear models. J R Stat "
    "Soc A 1972;135:370-384.",
    "O'Sullivan, Yandell and Raynor 1986": "O'Sullivan F, Yandell BS, Raynor WJ. Automatic "
    "smoothing of regression functions in generalized linear models. J Am Stat Assoc "
    "1986;81:96-103.",
    "Patterson and Thompson 1971": "Patterson HD, Thompson R. Recovery of inter-block information "
    "when block sizes are unequal. Biometrika 1971;58:545-554.",
    "Rubin 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley; 1987.",
    "Smyth 1989": "Smyth GK. Generalized linear models with varying dispersion. J R Stat Soc B "
    "1989;51:47-60.",
    "Wahba et al. 1995": "Wahba G, Wang Y, Gu C, Klein R, Klein B. Smoothing spline ANOVA for "
    "exponential families, with application to the Wisconsin Epidemiological Study of Diabetic "
    "Retinopathy. Ann Stat 1995;23:1865-1895.",
    "Wahba 1976": "Wahba G. A survey of some smoothing problems and the method of generalized "
    "cross-validation for solving them. University of Wisconsin; 1976.",
    "White 1980": "White H. A heteroskedasticity-consistent covariance matrix estimator and a "
    "direct test for heteroskedasticity. Econometrica 1980;48:817-838.",
    "Xiang and Wahba 1996": "Xiang D, Wahba G. A generalized approximate cross validation for "
    "smoothing splines with non-Gaussian data. Stat Sin 1996;6:675-692.",
    "Zhang and Lin 2003": "Zhang D, Lin X. Hypothesis testing in semiparametric additive mixed "
    "models. Biostatistics 2003;4:57-74.",
    "van Buuren and Fredriks 2001": "van Buuren S, Fredriks M. Worm plot: a simple diagnostic "
    "device for modelling growth reference curves. Stat Med 2001;20:1259-1277.",
}


def cited(text: str) -> list[str]:
    return sorted((work for words, work in WORKS.items() if words in text), key=str.casefold)
