# Time one installed R package at its defaults, from data frames to standard errors.
#
# Usage: Rscript peers.R FOLDER. The folder holds long.csv, surv.csv and job.dcf. This script adds
# `started` when the clock starts, and result.txt: seconds, bytes, iterations, convergence, and the
# estimates in the order of jmstats' `params`, without those of the baseline hazard. A sampler
# adds draws.csv, with its three chains one after another.

setwd(commandArgs(trailingOnly = TRUE)[1])
job <- as.list(read.dcf("job.dcf")[1, ])
suppressMessages({
  library(survival)
  library(nlme)
  library(job$package, character.only = TRUE)
})
long <- read.csv("long.csv")
surv <- read.csv("surv.csv")
formulas <- function(text) lapply(strsplit(text, ";")[[1]], as.formula, env = globalenv())
long_formula <- formulas(job$long_formula)
surv_formula <- formulas(job$surv_formula)[[1]]
random <- formulas(job$random)
id <- tail(all.vars(random[[1]]), 1)
outcome <- all.vars(surv_formula[[2]])

draws <- NULL

unpack <- function(covariance) {
  covariance <- as.matrix(covariance)
  c(diag(covariance), covariance[lower.tri(covariance)])
}

# do.call puts the formula itself in the stored call, which JSM and JM evaluate again.
mixed_model <- function(data) {
  do.call(lme, list(long_formula[[1]], random = random[[1]], data = data))
}

peers <- list(
  jmcs = function() {
    fit <- jmcs(
      ydata = long, cdata = surv, long.formula = long_formula[[1]],
      surv.formula = surv_formula, random = random[[1]]
    )
    estimates <- fit[c("beta", "gamma1", "gamma2", "nu1", "nu2", "sigma")]
    c(fit$iter, fit$convergence, unlist(estimates), unpack(fit$Sig))
  },
  mvjmcs = function() {
    fit <- mvjmcs(
      ydata = long, cdata = surv, long.formula = long_formula,
      surv.formula = surv_formula, random = random
    )
    estimates <- fit[c("beta", "gamma1", "gamma2", "alpha1", "alpha2", "sigma")]
    c(fit$iter, fit$convergence, unlist(estimates), unpack(fit$Sig))
  },
  JMMLSM = function() {
    fit <- JMMLSM(
      cdata = surv, ydata = long, long.formula = long_formula[[1]], surv.formula = surv_formula,
      variance.formula = formulas(job$variance_formula)[[1]], random = random[[1]]
    )
    estimates <- fit[c("beta", "tau", "gamma1", "gamma2", "alpha1", "vee1", "alpha2", "vee2")]
    c(fit$iter, fit$convergence, unlist(estimates), unpack(fit$Sig))
  },
  JSM = function() {
    # dataPreprocess works only when the subjects' column is named ID.
    long$ID <- long[[id]]
    outcomes <- cbind(ID = surv[[id]], surv[setdiff(names(surv), names(long))])
    data <- dataPreprocess(long, outcomes, "ID", job$time, outcome[1], outcome[2])
    intervals <- update(surv_formula, Surv(start.join, stop.join, event.join) ~ .)
    cox <- do.call(coxph, list(intervals, data = data, x = TRUE))
    rho <- if (is.null(job$transformation)) 0 else as.numeric(job$transformation)
    fit <- jmodelTM(mixed_model(data), cox, data, model = 1, rho = rho, timeVarY = job$time)
    with(fit$coefficients, c(
      fit$numIter, fit$convergence != "failure", beta, phi, alpha, Ysigma^2, unpack(Bsigma)
    ))
  },
  joineR = function() {
    fixed <- setdiff(all.vars(surv_formula), outcome)
    data <- jointdata(
      longitudinal = long[setdiff(names(long), fixed)], survival = surv[c(id, outcome)],
      baseline = surv[c(id, fixed)], id.col = id, time.col = job$time
    )
    fit <- do.call(joint, list(data, long_formula[[1]], surv_formula, model = "intslope"))
    c(
      fit$numIter, fit$convergence, unlist(fit$coefficients$fixed), fit$coefficients$latent,
      fit$sigma.z, unpack(fit$sigma.u)
    )
  },
  JM = function() {
    cox <- do.call(coxph, list(surv_formula, data = surv, x = TRUE))
    method <- paste0(if (is.null(job$baseline)) "spline" else job$baseline, "-PH-aGH")
    control <- list()
    if (!is.null(job$knots)) control$knots <- as.numeric(strsplit(job$knots, ";")[[1]])
    fit <- jointModel(mixed_model(long), cox, job$time, method = method, control = control)
    # A Weibull's log scale leads the gammas, as their intercept.
    with(fit$coefficients, c(
      fit$iters, fit$convergence == 0, betas, tail(gammas, ncol(cox$x)), alpha, sigma^2, unpack(D)
    ))
  },
  JMbayes2 = function() {
    cox <- do.call(coxph, list(surv_formula, data = surv))
    markers <- Map(function(formula, family) {
      given <- list(formula, random = random[[1]], data = long)
      if (family == "gaussian") return(do.call(lme, given))
      do.call(GLMMadaptive::mixed_model, c(given, list(family = get(family)())))
    }, long_formula, strsplit(job$family, ";")[[1]])
    fit <- jm(cox, markers, time_var = job$time, cores = 1)
    means <- fit$statistics$Mean
    covariance <- diag(0, (sqrt(1 + 8 * length(means$D)) - 1) / 2)
    covariance[lower.tri(covariance, diag = TRUE)] <- means$D
    coefficients <- c(paste0("betas", seq_along(markers)), "gammas", "alphas")
    rhat <- unlist(lapply(fit$statistics$Rhat[c(coefficients, "D")], `[`, , 1))
    draws <<- do.call(cbind, lapply(fit$mcmc[c(coefficients, "D")], as.matrix))
    is_normal <- vapply(markers, inherits, TRUE, "lme")
    c(
      fit$control$n_iter, max(rhat) < 1.1, unlist(means[coefficients]),
      means$sigmas[is_normal]^2, unpack(covariance)
    )
  }
)

memory <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  1024 * as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
}

invisible(gc())
held <- memory("VmRSS")
invisible(file.create("started"))
seconds <- system.time(found <- peers[[job$peer]](), gcFirst = FALSE)[["elapsed"]]
result <- c(seconds, memory("VmHWM") - held, found)
writeLines(sprintf("%.17g", replace(result, is.na(result), NaN)), "result.txt")
if (!is.null(draws)) write.csv(draws, "draws.csv", row.names = FALSE)
