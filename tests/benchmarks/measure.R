# Time one R package on the workload in a folder: Rscript measure.R PEER FOLDER THREADS
args <- commandArgs(TRUE)
peer <- args[1]
path <- function(name) file.path(args[2], name)
threads <- as.integer(args[3])
suppressMessages(library(if (peer == "gss") "gss" else "mgcv", character.only = TRUE))
spec <- jsonlite::fromJSON(path("workload.json"))
values <- readBin(path("data.bin"), "double", spec$rows * length(spec$columns))
data <- setNames(as.data.frame(matrix(values, spec$rows)), spec$columns)
for (name in spec$random) data[[name]] <- factor(data[[name]])
rm(values)
invisible(gc())

megabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
}
partial <- if (length(spec$linear)) reformulate(spec$linear)
fit <- function(d) switch(peer,
  gam = gam(as.formula(spec$mgcv), spec$family, d, method = "REML",
            control = gam.control(nthreads = threads)),
  bam = bam(as.formula(spec$mgcv), spec$family, d, discrete = TRUE, nthreads = threads),
  gss = if (spec$family == "gaussian") ssanova(as.formula(spec$gss), data = d, partial = partial)
        else gssanova(as.formula(spec$gss), spec$family, data = d, partial = partial))

set.seed(1)
if (peer != "gss" && !length(spec$random)) invisible(fit(head(data, 600)))
if (file.exists("/proc/self/clear_refs")) writeLines("5", "/proc/self/clear_refs")
before <- megabytes("VmRSS")
times <- c()
while (length(times) < 15 && sum(times) < 4) {
  start <- Sys.time()
  model <- fit(data)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (length(times) == 1) peak <- megabytes("VmHWM") - before
}
eta <- if (peer == "gss") fitted(model) else model$linear.predictors
writeBin(c(median(times), peak, as.vector(eta)), path("result.bin"))
