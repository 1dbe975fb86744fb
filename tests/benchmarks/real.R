# Time bam on the model in the working folder, and predict its held-out rows.
suppressMessages(library(mgcv))
spec <- jsonlite::fromJSON("model.json")
data <- read.csv("data.csv")
for (name in spec$factors) data[[name]] <- factor(data[[name]])
train <- head(data, spec$rows)
seconds <- sapply(1:2, function(threads) {
  times <- c()
  while (length(times) < 7 && sum(times) < 3) {
    start <- Sys.time()
    model <<- suppressWarnings(bam(as.formula(spec$formula), eval(str2lang(spec$family)), train,
                                   discrete = TRUE, nthreads = threads))
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  median(times)
})
mean <- predict(model, tail(data, -spec$rows), type = "response", discrete = FALSE)
writeBin(c(min(seconds), as.vector(mean)), "result.bin")
