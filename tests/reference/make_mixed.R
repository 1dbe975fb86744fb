# Reference fits from lme4 and mgcv, written to mixed.json with their simulated rows.
# Run from the top of the checkout:  Rscript tests/reference/make_mixed.R
suppressMessages({library(lme4); library(mgcv); library(jsonlite)})
set.seed(1)
n <- 720
d <- data.frame(site = rep(1:12, each = 60), ward = rep(rep(1:5, each = 12), 12), t = rep(0:11, 60),
                rater = sample(15, n, TRUE), x = round(runif(n), 3), f = sample(c("a", "b", "c"), n, TRUE))
d$id <- (d$site - 1) * 5 + d$ward
own <- rnorm(60)
eta <- with(d, 0.8 * rnorm(12)[site] + 0.7 * own[id] + (0.1 + 0.1 * rnorm(60)[id] + 0.04 * own[id]) * (t - 5) +
              0.5 * rnorm(15)[rater] + 0.6 * x + 0.3 * (f == "b"))
d$y <- round(eta + rnorm(n, 0, 0.7), 3)
d$curved <- round(d$y + sin(6 * d$x) + 0.4 * rnorm(60)[d$id] * sin(d$t / 2), 3)
d$binary <- rbinom(n, 1, plogis(1.5 * eta - 1))
d$count <- rpois(n, exp(eta / 2))
d$events <- rbinom(n, 4, plogis(eta - 1))
d$w <- sample(1:3, n, TRUE)
d <- d[runif(n) < 0.85, ]
sleep <- read.csv("datasets/sleepstudy.csv")

record <- function(formula, family = "gaussian", data = "simulated", link = NULL, weighted = FALSE) {
  rows <- if (data == "sleepstudy") sleep else d
  rows$weight <- if (weighted) rows$w else 1
  fit <- if (family == "gaussian") lmer(as.formula(formula), rows, weights = weight,
                                        control = lmerControl(optimizer = "bobyqa"))
         else glmer(as.formula(formula), rows, if (is.null(link)) family else binomial(link),
                    control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
  parts <- as.data.frame(VarCorr(fit))
  first <- ranef(fit, condVar = TRUE)[[1]]
  variances <- attr(first, "postVar")
  list(formula = formula, family = family, data = data, link = link, weighted = weighted,
       coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
       sd = sort(parts$sdcor[is.na(parts$var2)]), corr = I(sort(parts$sdcor[!is.na(parts$var2)])),
       fitted = unname(head(predict(fit), 40)), effects = sort(first[[1]]),
       effects_se = sort(sqrt((if (is.list(variances)) variances[[1]] else variances)[1, 1, ])))
}
lme4 <- list(
  record("Reaction ~ Days + (Days|Subject)", data = "sleepstudy"),
  record("Reaction ~ Days + (Days||Subject)", data = "sleepstudy"),
  record("y ~ t + x + (1|id)", weighted = TRUE),
  record("y ~ t + x + (0 + t|id)"),
  record("y ~ t + x + (1|site/ward)"),
  record("y ~ t + x + (1|id) + (1|rater)"),
  record("y ~ t + x + (t|id) + (1|site) + (1|rater)"),
  record("y ~ t + x + (t|site:ward) + (1|site)"),
  record("binary ~ t + x + (1|id)", "binomial"),
  record("binary ~ t + x + (1|id)", "binomial", link = "probit"),
  record("binary ~ t + x + (1|id) + (1|rater)", "binomial"),
  record("cbind(events, 4 - events) ~ t + x + (t|id)", "binomial"),
  record("count ~ t + x + (1|site/ward)", "poisson"))

smooth <- function(ours, theirs, family = "gaussian") {
  rows <- transform(d, id = factor(id))
  fit <- gam(as.formula(theirs), family, rows, method = "REML")
  grid <- data.frame(x = seq(0.05, 0.95, 0.1), t = seq(1, 10), id = rows$id[1])
  labels <- sapply(fit$smooth, function(s) s$label)
  p <- predict(fit, grid, exclude = labels[grepl("id", labels)], se.fit = TRUE)
  list(formula = ours, family = family, grid = grid[1:2], estimate = as.vector(p$fit), se = as.vector(p$se.fit))
}
mgcv <- list(
  smooth("curved ~ s(x) + t + (1|id)", 'curved ~ s(x, bs="cr", k=20) + t + s(id, bs="re")'),
  smooth("count ~ s(x) + t + s(C(id))", 'count ~ s(x, bs="cr") + t + s(id, bs="re")', "poisson"),
  smooth("curved ~ s(x) + s(t)*s(C(id))",
         'curved ~ s(x, bs="cr", k=20) + s(t, bs="cr") + s(t, id, bs="fs", k=7)'))
write_json(list(lme4_version = as.character(packageVersion("lme4")), rows = as.list(d), lme4 = lme4, mgcv = mgcv),
           "tests/reference/mixed.json", auto_unbox = TRUE, digits = I(7), null = "null", dataframe = "columns")
