# Graded outcomes and models of the spread, from MASS, nnet, ordinal, nlme and gamlss: in this
# folder, Rscript make_predictors.R. A package that is not installed keeps its recorded fits.
found <- if (file.exists("predictors.json")) jsonlite::read_json("predictors.json") else list()
has <- function(name) requireNamespace(name, quietly = TRUE)
record <- function(coef, se, fit, ...) list(coef = as.list(coef), se = unname(se), llf = c(logLik(fit)), ...)
d <- na.omit(read.csv("../../datasets/nhanes.csv", na.strings = "")[1:1500, c("age", "sex", "race", "bmi", "sbp")])
d$class <- cut(d$bmi, c(0, 25, 30, 35, Inf), c("lean", "over", "obese", "severe"), ordered_result = TRUE)
d$repeats <- 1 + d$age %% 3

if (has("MASS") && has("nnet")) {
  tight <- list(reltol = 1e-15, ndeps = rep(1e-5, 5))
  fit <- MASS::polr(class ~ age + sex + offset(sbp / 100), d, repeats, Hess = TRUE, control = tight)
  found$polr <- record(c(coef(fit), fit$zeta), sqrt(diag(vcov(fit))), fit, chances = unname(fitted(fit)[1:3, ]))
  fit <- nnet::multinom(race ~ age + sex, d, repeats, Hess = TRUE, reltol = 1e-15, maxit = 1000, trace = FALSE)
  coef <- setNames(c(t(coef(fit))), rownames(vcov(fit)))
  found$multinom <- record(coef, sqrt(diag(vcov(fit))), fit, chances = unname(fitted(fit)[1:3, ]))
}
if (has("ordinal")) {
  s <- read.csv("../../datasets/sleepstudy.csv")
  s$grade <- cut(s$Reaction, c(0, 250, 300, 350, Inf), ordered_result = TRUE)
  s$Subject <- factor(s$Subject)
  fit <- ordinal::clmm(grade ~ Days + (1 | Subject), data = s)
  found$clmm <- record(coef(fit), sqrt(diag(vcov(fit)))[1:4], fit, sd = c(fit$ST[[1]]))
}
if (has("nlme")) {
  spread <- nlme::varComb(nlme::varIdent(form = ~ 1 | sex), nlme::varExp(form = ~age))
  fit <- nlme::gls(sbp ~ age + sex + bmi, d[1:60, ], weights = spread, control = list(tolerance = 1e-10, msTol = 1e-12))
  found$gls <- record(coef(fit), sqrt(diag(vcov(fit))), fit, sd = unname(attr(residuals(fit), "std")))
}
if (has("gamlss")) {
  library(gamlss)
  boys <- subset(read.csv("../../datasets/dutch_boys.csv"), age > 5)
  control <- gamlss.control(c.crit = 1e-9, n.cyc = 200, trace = FALSE)
  for (family in c("BCCGo", "GA", "IG")) {
    fit <- gamlss(bmi ~ age, ~age, ~age, family = family, data = boys, control = control)
    at <- lapply(setNames(nm = fit$parameters), function(name) fitted(fit, name)[c(1, 2000, 4000)])
    centiles <- sapply(c(0.03, 0.5, 0.97), function(p) do.call(paste0("q", family), c(p, at)))
    found[[family]] <- list(llf = c(logLik(fit)), centiles = unname(centiles), z = unname(residuals(fit)[1:5]))
  }
}
jsonlite::write_json(found, "predictors.json", digits = 10, auto_unbox = TRUE)
