# Autoregressive errors, from nlme: Rscript make_series.R, in this folder.
library(nlme)
d <- read.csv("../../datasets/chicago.csv")[1:600, ]
d$day <- seq_len(600)
d <- d[!is.na(d$pm10), ]
d$block <- (d$day - 1) %/% 30
d$hour <- d$day + (d$day %% 7) / 10
d$precision <- 1 + d$day %% 3
control <- list(msTol = 1e-12, tolerance = 1e-10, msMaxIter = 500)

record <- function(fit, coef) {
  structure <- fit$modelStruct
  list(
    coef = unname(coef), se = unname(sqrt(diag(vcov(fit)))), sigma = fit$sigma,
    rho = unname(coef(structure$corStruct, unconstrained = FALSE))
  )
}
errors <- function(correlation, ...) {
  fit <- gls(temp ~ o3 + pm10, d, correlation, control = control, ...)
  record(fit, coef(fit))
}
grouped <- lme(temp ~ o3 + pm10, d, ~ 1 | block, corAR1(form = ~ day | block), control = control)
found <- list(
  "ar1(day)" = errors(corAR1(form = ~day)),
  "ar1(day|block)" = errors(corAR1(form = ~ day | block)),
  "ar1(hour)" = errors(corCAR1(form = ~hour)),
  "ar1(date)" = errors(corAR1(form = ~day), weights = varFixed(~ I(1 / precision))),
  "ar1(day|block) + (1|block)" = record(grouped, fixef(grouped))
)
jsonlite::write_json(found, "series.json", digits = 10, auto_unbox = TRUE)
