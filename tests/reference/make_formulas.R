# Fits with R's fixed bases and factor functions: Rscript make_formulas.R, in this folder.
library(splines)
d <- read.csv("../../datasets/wesdr.csv")
d$g <- factor(c("a", "b", "c")[seq_len(nrow(d)) %% 3 + 1])
terms <- c("ns(dur, 4)", "ns(dur, knots=c(5, 12), Boundary.knots=c(2, 30))", "bs(dur, df=6)",
           "bs(dur, degree=2, knots=10)", "poly(dur, 3)", "relevel(g, ref='b')",
           "cut(dur, c(0, 5, 10, 60))", "cut(dur, c(0, 5, 10, 60), right=FALSE)",
           "interaction(g, ret)", "I(g %in% c('a', 'b'))")
new <- data.frame(dur = c(0.5, 5, 10, 58), bmi = 25,
                  g = factor(c("a", "b", "c", "a")), ret = c(0, 1, 0, 1))
record <- function(term) {
  fit <- lm(as.formula(paste("gly ~ bmi +", term)), d)
  found <- suppressWarnings(predict(fit, new, se.fit = TRUE))
  list(coef = unname(coef(fit)), fit = unname(found$fit), se = unname(found$se.fit))
}
jsonlite::write_json(list(new = as.list(new), fits = sapply(terms, record, simplify = FALSE)),
                     "formulas.json", digits = 12)
