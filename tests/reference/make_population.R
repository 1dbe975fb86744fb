# Competing risks and predictive margins, from survival, riskRegression, cmprsk and survey.
# Rscript make_population.R, in this folder.
suppressMessages({
  library(survival)
  library(riskRegression)
  library(prodlim)
  library(cmprsk)
  library(survey)
})
d <- na.omit(read.csv("../../datasets/mgus2.csv"))
row <- seq_len(nrow(d))
d$state <- factor(d$outcome, c("censored", "progression", "death"))
d$status <- as.integer(d$state) - 1
d$sex <- factor(d$sex)
d$untied <- d$months + row / 2000
d$entry <- d$untied * (row %% 4) / 8
d$id <- row
new <- data.frame(age = c(60, 80), sex = factor(c("F", "M")), mspike = c(2, 0.8))
times <- c(24, 120, 240)
terms <- "age + sex + mspike"
model <- function(outcome, right = terms) as.formula(paste(outcome, "~", right))
by_row <- function(matrix) as.vector(t(matrix))
found <- list()

for (name in c("plain", "strata")) {
  right <- if (name == "plain") terms else "age + mspike + strata(sex)"
  fit <- CSC(model("Hist(untied, status)", right), d)
  risk <- predict(fit, new, times, cause = 1, se = TRUE, product.limit = TRUE)
  later <- predict(fit, new, times[-1], cause = 1, landmark = 60, product.limit = TRUE)
  found[[name]] <- list(
    risk = by_row(risk$absRisk), se = by_row(risk$absRisk.se), later = by_row(later$absRisk)
  )
}
fit <- CSC(Hist(untied, status) ~ age + sex + mspike, d)
effect <- ate(fit, treatment = "sex", data = d, times = times, cause = 1, verbose = FALSE)
means <- effect$meanRisk[order(treatment, time)]
found$ate <- list(
  risk = means$estimate, se = means$se,
  difference = effect$diffRisk$estimate, difference_se = effect$diffRisk$se
)

states <- function(outcome) {
  fit <- coxph(model(outcome), d, id = id, ties = "breslow")
  curves <- summary(survfit(fit, new, stype = 1), times = times)$pstate
  list(coef = unname(coef(fit)), states = lapply(1:3, function(k) as.vector(curves[, , k])))
}
found$tied <- states("Surv(months, state)")
found$late <- states("Surv(entry, untied, state)")

x <- model.matrix(~ age + sex + mspike, d)[, -1]
for (time in c("untied", "months")) {
  fit <- crr(d[[time]], d$status, x, gtol = 1e-10)
  curves <- predict(fit, model.matrix(~ age + sex + mspike, new)[, -1])
  found[[paste0("crr_", time)]] <- list(
    coef = unname(fit$coef), se = sqrt(diag(fit$var)),
    risk = as.vector(curves[findInterval(times, curves[, 1]), -1])
  )
}
expanded <- function(outcome, split = "age + mspike + sex", right = terms) {
  rows <- finegray(model(outcome, split), d, etype = "progression", id = id)
  formula <- model("Surv(fgstart, fgstop, fgstatus)", right)
  unname(coef(coxph(formula, cbind(rows, w = rows$fgwt), weights = w, ties = "breslow")))
}
d$group <- d$sex
found$finegray <- list(
  tied = expanded("Surv(months, state)"),
  late = expanded("Surv(entry, untied, state)"),
  strata = expanded(
    "Surv(months, state)", "age + mspike + sex + strata(group)", "age + mspike + strata(sex)"
  )
)

people <- read.csv("../../datasets/nhanes.csv", na.strings = "", stringsAsFactors = TRUE)
people$diabetes <- as.numeric(people$diabetes == "yes")
people$known <- complete.cases(people[c("diabetes", "age", "bmi", "sex", "race")])
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = people)
design <- subset(design, known & weight > 0)
margins <- function(adjusted, group) {
  means <- svypredmeans(svyglm(adjusted, design, family = quasibinomial), group)
  list(levels = names(coef(means)), mean = unname(coef(means)), se = unname(SE(means)))
}
found$margins <- list(
  sex = margins(diabetes ~ age + bmi + race, ~sex),
  race = margins(diabetes ~ age + bmi + sex, ~race)
)
observed <- svyby(~diabetes, ~sex, design, svymean)
found$observed <- list(mean = unname(coef(observed)), se = unname(SE(observed)))

jsonlite::write_json(found, "population.json", digits = 10)
