# Fits with R's fixed bases and factor functions: Rscript make_formulas.R, in this folder.
library(splines)
d <- read.csv("../../datasets/wesdr.csv")
d$g <- factor(c("a", "b", "c")[seq_len(nrow(d)) %% 3 + 1])
terms <- c("ns(dur, 4)", "ns(dur, knots=c(5, 12), Boundary.knots=c(2, 30))", "bs(dur, df=6)",
           "bs(dur, degree=2, knots=10)", "poly(dur, 3)", "relevel(g, ref='b')",
           "cut(dur, c(0, 5, 10, 60))", "cut(dur, c(0, 5, 10, 60), right=FALSE)",
           "interaction(g, ret)", "I(g %in% c('a', 'b'))",
           "cut(dur, c(0, seq(5, 15, 5), 60))", "ns(dur, knots=quantile(dur, c(0.25, 0.75)))",
           "bs(dur, knots=c(5, 5, 12))", "factor(ret, c(1, 0))",
           "relevel(relevel(g, 'b'), 'c')")
new <- data.frame(dur = c(0.5, 5, 10, 58), bmi = 25,
                  g = factor(c("a", "b", "c", "a")), ret = c(0, 1, 0, 1))
record <- function(term) {
  fit <- lm(as.formula(paste("gly ~ bmi +", term)), d)
  found <- suppressWarnings(predict(fit, new, se.fit = TRUE))
  list(coef = unname(coef(fit)), fit = unname(found$fit), se = unname(found$se.fit))
}
jsonlite::write_json(list(new = as.list(new), fits = sapply(terms, record, simplify = FALSE)),
                     "formulas.json", digits = 12)

# Tied values: 48% of rotterdam's nodes are 0, and so are 20% of its pgr.
tied <- c("rcs(pgr, 3)", "rcs(pgr, 4)", "rcs(pgr, 7)", "rcs(nodes, 4)", "rcs(nodes, 5)",
          "ns(nodes, 3)", "bs(nodes, 6)", "ns(pgr, 6)", "ns(age, knots=c(50, 50, 60))")
rcs <- function(x, nk) Hmisc::rcspline.eval(x, nk = nk, inclx = TRUE)
logistic <- function(term) {
  fit <- glm(as.formula(paste("death ~", term)), binomial, survival::rotterdam)
  list(coef = unname(coef(fit)), deviance = deviance(fit), rank = fit$rank)
}
heaps <- list(low = c(rep(0, 300), 1:1001), high = c(1:1001, rep(2000, 300)),
              both = c(rep(0, 300), 1:1001, rep(2000, 300)), few = c(rep(0, 30), 1:41),
              few_high = c(1:61, rep(70, 60)), few_both = c(rep(0, 20), 1:41, rep(50, 20)),
              inside = c(rep(0, 300), 1:1001, rep(500, 200)), levels = rep(1:7, 50), twelve = 1:12)
knots <- function(x) {
  runs <- rle(sort(x))
  first <- c(TRUE, diff(runs$values) != 1 | diff(runs$lengths) != 0)
  list(from = I(runs$values[first]), to = I(runs$values[c(first[-1], TRUE)]),
       each = I(runs$lengths[first]), knots = lapply(3:7, function(nk)
         suppressWarnings(Hmisc::rcspline.eval(x, nk = nk, knots.only = TRUE))))
}

k <- c(1, 2, 3, 4, 5, 6)
m <- c(2, NA, 4, 1, NA, 0)
g <- c("a", NA, "b", "c", "a", NA)
expressions <- c(
  "2 * k %in% c(2, 4)", "k + 1 %in% c(1, 3)", "12 / k %in% 1:6", "-k %in% c(-1, 2)",
  "k^2 %in% c(4, 9)", "!k %in% c(2, 4)", "k %in% c(2, 4) == FALSE", "k %% 3 %in% c(0, 1)",
  "2 * k %% 3", "12 / k %% 7", "k %% 4 * 2", "-k %% 4", "2^k %% 3", "k %/% 2", "3 * k %/% 2",
  "-k %/% 2", "k %/% 2 %% 2", "2^-k * 3", "2^k^0.5", "-k^2", "k * !m", "!m + 1", "!k > 2 & m > 1",
  "k > 4 | k > 1 & m > 1", "m %in% c(2, 4)", "m %in% c(2, NA)", "m %in% NA", "!(m %in% 2)",
  "g %in% c('a', 'b')", "g %in% 'a'", "g %in% c('c', NA)", "k %in% 2:4", "k %in% 4:2",
  "k %in% -1:2", "k %in% (1:3 * 2)", "k %in% c(1, c(3, c(4)), seq(5, 6))",
  "k %in% c(1, 2:3 * 2)", "k %in% c(min(k), max(k))", "k %in% seq(from=1, to=6, by=2)",
  "k %in% seq(2, 6, length.out=3)", "m - mean(m, na.rm=TRUE)", "round(k / 7, digits=1)")
sums <- c("a %in% (b + c)", "(a + b) %in% c", "a + b %in% a", "a:b %in% (c + d)", "a * b %in% c",
          "(a + b) / c", "a / (b + c)", "a / b * c", "a / b %in% c", "(a + b %in% c)^2")
jsonlite::write_json(
  list(tied = sapply(tied, logistic, simplify = FALSE), heaps = lapply(heaps, knots),
       columns = list(k = k, m = m, g = g),
       values = sapply(expressions, function(e) as.numeric(eval(str2lang(e))), simplify = FALSE),
       terms = sapply(sums, function(e) I(labels(terms(reformulate(e)))), simplify = FALSE)),
  "formulas_syntax.json", digits = 12, na = "null", auto_unbox = TRUE)
