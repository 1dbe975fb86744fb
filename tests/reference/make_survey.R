# Fits by R's survey and mice, to test against: Rscript make_survey.R, in this folder.
suppressMessages({library(survey); library(mice)})
set.seed(1)
d <- read.csv("../../datasets/nhanes.csv", na.strings = "")[seq(1, 5560, 8), ]
d$y <- as.numeric(d$diabetes == "yes")
d$units <- 4 + d$stratum %% 3
d$lone <- ifelse(d$stratum == 92 & d$psu == 3, 1, d$stratum)
d$two <- pmin(d$psu, 2)
d$unit <- d$stratum * 10 + d$psu
d$domain <- d$age >= 40 & d$unit != 911

design <- function(strata = ~stratum, psu = ~psu, fpc = NULL)
  svydesign(psu, strata = strata, weights = ~weight, fpc = fpc, nest = TRUE, data = d)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
record <- function(survey, theirs, lonely = "fail", subset = NULL) {
  options(survey.lonely.psu = lonely)
  ratios <- if (inherits(theirs, "svyrep.design")) unname(t(weights(theirs, "replication")))
  unit <- if (!is.null(ratios)) !duplicated(d$unit)
  if (!is.null(subset)) theirs <- theirs[d[[subset]], ]
  # svycoxph misaligns its rows if some have no weight and others a missing value.
  complete <- subset(theirs, !is.na(y) & !is.na(bmi))
  fits <- suppressWarnings(list(
    binomial = svyglm(y ~ age + bmi + sex, theirs, family = quasibinomial(), control = tight),
    gaussian = svyglm(sbp ~ age + bmi + sex, theirs),
    gamma = svyglm(sbp ~ age + bmi + sex, theirs, family = Gamma("log"), control = tight),
    cox = svycoxph(Surv(age, y) ~ bmi + sex, complete, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))))
  list(survey = survey, subset = subset, ratios = if (!is.null(ratios)) ratios[, unit],
       df = degf(theirs), df_resid = fits$binomial$df.residual,
       fits = lapply(fits, function(fit) list(coef = as.list(coef(fit)), se = unname(SE(fit)))))
}
plain <- list(strata = "stratum", psu = "psu")
replicated <- function(ours, type, base = design(psu = ~two), ...)
  record(c(list(replicate_type = ours), if (ours == "fay") list(rho = 0.3)), as.svrepdesign(base, type, ...))
surveys <- c(list(
  record(plain, design()),
  record(plain, design(), subset = "domain"),
  record(list(psu = "unit"), design(NULL, ~unit)),
  record(c(plain, fpc = "units"), design(fpc = ~units)),
  replicated("jackknife", "JKn", design()),
  replicated("jackknife", "JK1", design(NULL, ~unit)),
  replicated("brr", "BRR"),
  replicated("fay", "Fay", fay.rho = 0.3),
  replicated("bootstrap", "subbootstrap", design(), replicates = 20)),
  lapply(c("certainty", "adjust", "average"), function(rule)
    record(list(strata = "lone", psu = "psu", lonely = rule), design(~lone), rule)))

imputed <- mice(d[1:150, c("y", "age", "bmi", "sbp")], m = 4, printFlag = FALSE)
pooled <- function(fits) as.list(pool(fits)$pooled[c("estimate", "t", "df", "fmi")])

# Replicates with stated factors, and lonely PSUs beside a domain.
d$west <- d$stratum > 92 | d$lone == 1
d$others <- d$lone != 1
units <- match(d$unit, unique(d$unit))
factors <- matrix(runif(max(units) * 24, 0.3, 1.7), ncol = 24)[units, ]
stated <- function(ours, type, ratios = factors, ...)
  record(c(if (!is.null(ours)) list(replicate_type = ours), list(...)), suppressWarnings(svrepdesign(
    data = d, weights = ~weight, repweights = ratios, combined.weights = FALSE, type = type, ...)))
surveys <- c(surveys, list(
  stated("sdr", "successive-difference"),
  stated("sdr", "successive-difference", mse = TRUE),
  stated("bootstrap", "bootstrap", mse = TRUE),
  stated("bootstrap", "bootstrap", scale = 0.02),
  stated("jkn", "JKn", scale = 1, rscales = rep(c(1 / 2, 2 / 3), 12)),
  stated("other", "other", scale = 0.3, rscales = rep(c(0, 1, 2), 8)),
  stated(NULL, "other", scale = 0.1, mse = TRUE),
  record(list(strata = "lone", psu = "psu", lonely = "average"), design(~lone), "average", "west"),
  record(list(strata = "lone", psu = "psu"), design(~lone), subset = "others")))

jsonlite::write_json(list(
  surveys = surveys,
  imputations = lapply(1:4, function(i) as.list(complete(imputed, i))),
  pooled = list(
    gaussian = pooled(with(imputed, lm(sbp ~ age + bmi))),
    binomial = pooled(with(imputed, glm(y ~ sbp + bmi, binomial, control = tight))),
    cox = pooled(with(imputed, coxph(Surv(age, y) ~ sbp + bmi, eps = 1e-11))))
), "survey.json", digits = 14, auto_unbox = TRUE, null = "null")
