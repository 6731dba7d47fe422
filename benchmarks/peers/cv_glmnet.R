# Time cv.glmnet on a stored sparse basis. Arguments: folder, family, and "own" or "given" alphas.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name, type) {
  path <- file.path(arguments[1], name)
  readBin(path, type, file.size(path) / if (type == "integer") 4 else 8)
}
y <- read("y", "double")
starts <- read("indptr", "integer")
basis <- new("dgCMatrix", i = read("indices", "integer"), p = starts, x = read("data", "double"),
             Dim = c(length(y), length(starts) - 1L))
folds <- read("fold", "integer") + 1L
alphas <- if (arguments[3] == "given") read("alphas", "double") else NULL
per_row <- 1
if (arguments[2] == "cox") {
  y <- cbind(time = y, status = read("event", "double"))
  per_row <- mean(y[, "status"])  # glmnet's deviance is per event
  basis <- as.matrix(basis)  # its compiled Cox solver takes only a dense matrix
}
seconds <- system.time(
  fit <- cv.glmnet(basis, y, family = arguments[2], foldid = folds, standardize = FALSE,
                   lambda = alphas, lambda.min.ratio = 1e-4)
)[["elapsed"]]
cat(sprintf('{"seconds": %.4f, "cv_risk": %.8f, "version": "%s"}\n',
            seconds, per_row * min(fit$cvm), packageVersion("glmnet")))
