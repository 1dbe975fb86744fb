# Measures of prediction from rms and riskRegression, and projections from gss.
# Rscript make_validation.R, in this folder.
suppressMessages({
  library(survival)
  library(rms)
  library(riskRegression)
  library(prodlim)
  library(gss)
})
load_csv <- function(name) read.csv(sprintf("../../datasets/%s.csv", name), stringsAsFactors = TRUE)
found <- list()
scored <- function(risk, outcome, rows, ...) {
  s <- Score(list(risk), outcome, rows, null.model = FALSE, metrics = c("auc", "brier"), ...)
  list(auc = s$AUC$score$AUC, auc_se = s$AUC$score$se,
       brier = s$Brier$score$Brier, brier_se = s$Brier$score$se)
}

# Each model is fitted to the odd rows, and judged on the even.
d <- load_csv("wesdr")
odd <- seq_len(nrow(d)) %% 2 == 1
new <- d[!odd, ]
risk <- predict(glm(ret ~ dur + gly + bmi, binomial, d[odd, ]), new, type = "response")
found$binary <- c(scored(risk, ret ~ 1, new), list(
  val_prob = as.list(val.prob(risk, new$ret, pl = FALSE)[c("C (ROC)", "Brier", "Slope")]),
  intercept = unname(coef(glm(new$ret ~ offset(qlogis(risk)), binomial))),
  ratio = sum(new$ret) / sum(risk)
))
set.seed(1)
found$optimism <- as.list(validate(
  lrm(ret ~ rcs(dur, 4) + gly + rcs(bmi, 4), d, x = TRUE, y = TRUE), B = 1000
)[c("Dxy", "Slope", "B"), "index.corrected"])
found$optimism$knots <- lapply(d[c("dur", "bmi")], rcspline.eval, nk = 4, knots.only = TRUE)

d <- na.omit(load_csv("mgus2"))
odd <- seq_len(nrow(d)) %% 2 == 1
d$status <- match(d$outcome, c("progression", "death"), 0)
d$ended <- as.integer(d$status > 0)
new <- d[!odd, ]
fit <- coxph(Surv(months, ended) ~ age + sex + mspike, d[odd, ], x = TRUE, ties = "breslow")
found$survival <- scored(predictRisk(fit, new, 100.5), Hist(months, ended) ~ 1, new, times = 100.5)
d$untied <- d$months + seq_len(nrow(d)) / 2000
new <- d[!odd, ]
fit <- CSC(Hist(untied, status) ~ age + sex + mspike, d[odd, ])
risk <- predictRisk(fit, new, 120, cause = 1)
found$competing <- scored(risk, Hist(untied, status) ~ 1, new, times = 120, cause = 1)
incidence <- predict(prodlim(Hist(untied, status) ~ 1, new), times = 120, cause = 1)
found$competing$ratio <- unname(unlist(incidence)) / mean(risk)

cubic <- function(d, vars) lapply(setNames(vars, vars), function(v) list("cubic", range(d[[v]])))
projected <- function(fit, d, data, formula, family, subspaces, smaller) list(
  data = data, formula = formula, family = family,
  lambdas = as.list(setNames(10^(fit$nlambda - fit$theta) / nrow(d), subspaces)),
  ratios = lapply(smaller, function(terms) project(fit, terms)$ratio)
)
set.seed(1)
d <- load_csv("wesdr")
found$projections$wesdr <- projected(
  gssanova(ret ~ dur * bmi + gly, "binomial", cubic(d, c("dur", "bmi", "gly")), d),
  d, "wesdr", "ret ~ s(dur)*s(bmi) + s(gly)", "binomial",
  c("s(dur)", "s(bmi)", "s(gly)", "s(dur):lin(bmi)", "lin(dur):s(bmi)", "s(dur):s(bmi)"),
  list("s(dur) + s(bmi) + s(gly)" = c("dur", "bmi", "gly"), "s(dur) + s(gly)" = c("dur", "gly"),
       "s(dur)*s(bmi)" = c("dur", "bmi", "dur:bmi"), "s(gly)" = "gly"))
d <- load_csv("ozone")
found$projections$ozone <- projected(
  ssanova(log10(upo3) ~ ibtp * dgpg + vsty, cubic(d, c("ibtp", "dgpg", "vsty")), d),
  d, "ozone", "log10(upo3) ~ s(ibtp)*s(dgpg) + s(vsty)", "gaussian",
  c("s(ibtp)", "s(dgpg)", "s(vsty)", "s(ibtp):lin(dgpg)", "lin(ibtp):s(dgpg)", "s(ibtp):s(dgpg)"),
  list("s(ibtp) + s(dgpg) + s(vsty)" = c("ibtp", "dgpg", "vsty"),
       "s(ibtp)*s(dgpg)" = c("ibtp", "dgpg", "ibtp:dgpg"), "s(ibtp)" = "ibtp"))
found$projections$counts <- projected(
  gssanova(upo3 ~ sbtp + ibht + dgpg, "poisson", cubic(d, c("sbtp", "ibht", "dgpg")), d),
  d, "ozone", "upo3 ~ s(sbtp) + s(ibht) + s(dgpg)", "poisson", c("s(sbtp)", "s(ibht)", "s(dgpg)"),
  list("s(sbtp) + s(ibht)" = c("sbtp", "ibht"), "s(dgpg)" = "dgpg"))

found$versions <- lapply(c(rms = "rms", riskRegression = "riskRegression", gss = "gss"),
                         function(name) as.character(packageVersion(name)))
jsonlite::write_json(found, "validation.json", auto_unbox = TRUE, digits = I(9), pretty = TRUE)
