# lfe's fit of the same sets, and its correction for equal variances: PANEL THREADS.
given <- commandArgs(trailingOnly = TRUE)
options(lfe.threads = as.integer(given[2]))
suppressMessages(library(lfe))
set.seed(0)
panel <- read.csv(given[1], colClasses = c(rep("factor", 4), "numeric"))
# fevcov takes one connected set.
panel <- droplevels(panel[compfactor(panel[c("worker", "firm")]) == 1, ])
fit <- felm(y_title ~ 0 | worker + firm + title + cell, panel)
invisible(capture.output(covariances <- fevcov(fit)))
cat(sprintf('{"rows": %d}\n', fit$N))
