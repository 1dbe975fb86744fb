# Fit the model in the working folder with bam, once for each number of threads that is read from
# the input, and answer with the seconds. At the end of the input, predict the held-out rows.
suppressMessages(library(mgcv))
spec <- jsonlite::fromJSON("model.json")
data <- read.csv("data.csv")
for (name in spec$factors) data[[name]] <- factor(data[[name]])
train <- head(data, spec$rows)
input <- file("stdin", "r")
while (length(threads <- as.integer(readLines(input, 1)))) {
  start <- Sys.time()
  model <- suppressWarnings(bam(as.formula(spec$formula), eval(str2lang(spec$family)), train,
                                discrete = TRUE, nthreads = threads))
  cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
  flush(stdout())
}
mean <- predict(model, tail(data, -spec$rows), type = "response", discrete = FALSE)
writeBin(as.vector(mean), "result.bin")
