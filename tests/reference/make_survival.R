# Fits by R's survival, to test against: Rscript make_survival.R, in this folder.
suppressMessages(library(survival))
set.seed(1)
d <- read.csv("../../datasets/rotterdam.csv")[seq(1, 2982, 4), ]
d$years <- ceiling(d$dtime / 365.25)
d$entry <- floor(d$dtime * runif(nrow(d)) * rbinom(nrow(d), 1, 0.5))
d$entry_years <- floor(d$entry / 365.25)
d$w <- round(runif(nrow(d), 0.3, 3), 2)
d$centre <- sample(30, nrow(d), TRUE)
d$shift <- round(rnorm(nrow(d), 0, 0.3), 2)
d$fuzzy <- pmax(d$years - 1, 0) / 10 + sample(c(0, 1e-12), nrow(d), TRUE)
d$pair <- ave(d$age, d$death, FUN = seq_along) %% 300
d$set <- sample(rep(1:70, 1:70 %% 20 + 3), nrow(d))
new <- d[c(3, 400, 700), ]

terms <- "age + size + log(nodes + 1) + hormon"
case <- function(outcome, more = "", ties = "efron", weights = NULL, cluster = NULL, robust = FALSE) {
  formula <- paste(outcome, "~", terms, more)
  fit <- do.call(coxph, list(as.formula(formula), quote(d), ties = ties, robust = robust,
    weights = if (!is.null(weights)) d[[weights]], 
    cluster = if (!is.null(cluster)) d[[cluster]] else if (robust) seq_len(nrow(d)),
    control = coxph.control(eps = 1e-12, toler.chol = 1e-14), model = TRUE))
  times <- unname(quantile(fit$y[, ncol(fit$y) - 1], c(0.1, 0.4, 0.8), type = 1))
  curves_of <- function(fit, ...) lapply(1:3, function(i) summary(survfit(fit, new[i, ], ...), times = times + 1e-9))
  curves <- curves_of(fit)
  survival_se <- unlist(lapply(curves, `[[`, "std.err"))
  # survfit's baseline has the model's variance even in a robust fit. So this is the infinitesimal
  # jackknife, by moving the weights of one unit at a time.
  if (robust) {
    units <- if (is.null(cluster)) seq_len(nrow(d)) else d[[cluster]]
    moved <- function(unit, step) {
      own <- (if (is.null(weights)) 1 else d[[weights]]) * (1 + step * (units == unit))
      refit <- do.call(coxph, list(as.formula(formula), quote(d), ties = ties, robust = FALSE, weights = own,
        init = coef(fit), control = coxph.control(eps = 1e-13, toler.chol = 1e-14), model = TRUE))
      unlist(lapply(curves_of(refit, se.fit = FALSE), `[[`, "surv"))
    }
    survival_se <- sqrt(rowSums(sapply(unique(units), function(u) (moved(u, 1e-3) - moved(u, -1e-3)) / 2e-3)^2))
  }
  list(formula = formula, ties = ties, weights = weights, cluster = cluster, robust = robust,
       coef = as.list(coef(fit)), se = sqrt(diag(vcov(fit))), loglik = fit$loglik,
       concordance = fit$concordance[["concordance"]], times = times,
       survival = unlist(lapply(curves, `[[`, "surv")), survival_se = survival_se,
       martingale = unname(head(residuals(fit), 40)), deviance = unname(head(residuals(fit, "deviance"), 40)),
       zph = if (!robust) unname(cox.zph(fit)$table[, "chisq"]))
}
cox <- list()
for (ties in c("efron", "breslow")) cox <- c(cox, list(
  case("Surv(dtime, death)", "", ties),
  case("Surv(years, death)", "+ strata(grade, meno)", ties),
  case("Surv(fuzzy, death)", "+ offset(shift)", ties),
  case("Surv(entry, dtime, death)", "", ties, robust = TRUE),
  case("Surv(entry_years, years, death)", "+ strata(grade)", ties, "w"),
  case("Surv(years, death)", "", ties, "w", robust = TRUE),
  case("Surv(entry_years, years, death)", "+ strata(grade)", ties, "w", "centre", TRUE)))

matched <- lapply(c("pair", "set", "centre"), function(sets) {
  formula <- paste("death ~", terms, "+ strata(", sets, ")")
  fit <- clogit(as.formula(formula), d, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
  list(formula = formula, coef = as.list(coef(fit)), se = sqrt(diag(vcov(fit))), loglik = fit$loglik)
})

varying <- coxph(Surv(years, death) ~ age + hormon + tt(age), d, tt = function(x, t, ...) x * log(t),
                 control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
frailty <- coxph(Surv(dtime, death) ~ age + hormon + frailty(centre, "gaussian", theta = 0.2, sparse = FALSE), d)
smooth <- mgcv::gam(dtime ~ s(age) + s(nodes) + hormon, mgcv::cox.ph, d, weights = death)
curve <- predict(smooth, data.frame(age = seq(30, 80, 10), nodes = 0, hormon = 0), "terms", se.fit = TRUE)

extra <- c("years", "entry", "entry_years", "w", "centre", "shift", "fuzzy", "pair", "set")
jsonlite::write_json(list(
  columns = as.list(d[extra]), cox = cox, matched = matched,
  varying = list(coef = coef(varying), se = sqrt(diag(vcov(varying)))),
  frailty = list(coef = coef(frailty)[1:2], se = sqrt(diag(frailty$var))[1:2]),
  smooth = list(curve = curve$fit[, "s(age)"], se = curve$se.fit[, "s(age)"])
), "survival.json", digits = 14, auto_unbox = TRUE, null = "null")
