# Time one R package on the workload in a folder: Rscript measure.R PEER FOLDER THREADS
args <- commandArgs(TRUE)
peer <- args[1]
path <- function(name) file.path(args[2], name)
threads <- as.integer(args[3])
spec <- jsonlite::fromJSON(path("workload.json"))
package <- spec$calls[[peer]][1]
suppressMessages(library(package, character.only = TRUE))
values <- readBin(path("data.bin"), "double", spec$rows * length(spec$columns))
data <- setNames(as.data.frame(matrix(values, spec$rows)), spec$columns)
rm(values)
invisible(gc())

megabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
}
fit <- function(d) eval(str2lang(spec$calls[[peer]][2]))

set.seed(1)
if (package != "gss") invisible(fit(head(data, 600)))
if (file.exists("/proc/self/clear_refs")) writeLines("5", "/proc/self/clear_refs")
before <- megabytes("VmRSS")
times <- c()
while (length(times) < 15 && sum(times) < 4) {
  start <- Sys.time()
  model <- fit(data)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (length(times) == 1) peak <- megabytes("VmHWM") - before
}
eta <- switch(peer, gss = fitted(model), bam = , gam = model$linear.predictors, 0)
writeBin(c(median(times), peak, as.vector(eta)), path("result.bin"))
