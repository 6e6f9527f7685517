# Writes reports.json: effects, subgroups and checks of frailty fits. Run it in this folder.
suppressMessages({library(survival); library(splines); library(jsonlite)})
bundled <- function(name) read.csv(file.path("../../jaxsurv/datasets", paste0(name, ".csv")))
peer <- paste("survival", packageVersion("survival"))
cases <- list()
keep <- function(id, data, call, results, prep = "") {
  cases[[length(cases) + 1]] <<- list(
    id = id, data = data, prep = prep, peer = peer, call = call, results = results
  )
}
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
ratios <- function(weights, coef, vcov) {
  value <- drop(weights %*% coef)
  reach <- qnorm(0.975) * sqrt(rowSums(weights %*% vcov * weights))
  list(estimate = exp(value), conf_low = exp(value - reach), conf_high = exp(value + reach))
}
mgus2 <- bundled("mgus2")

fit <- coxph(Surv(futime, death) ~ sex * ns(age, 3), mgus2, control = tight)
columns <- function(age, sex) model.matrix(fit, data.frame(age = age, sex = factor(sex, c("F", "M"))))
ages <- c(30, 40, 50, 60, 70, 80, 90)
against <- function(ours, theirs) ratios(ours - theirs, coef(fit), vcov(fit))
keep("effect_spline", "mgus2", "coxph(Surv(futime, death) ~ sex * ns(age, 3))", list(
  age = ages,
  F = against(columns(ages, "F"), columns(rep(65, 7), "F")),
  M = against(columns(ages, "M"), columns(rep(65, 7), "M")),
  sex = against(columns(ages, "M"), columns(ages, "F"))
))

# One model gives each subgroup's slope directly; the other has the interaction's own terms.
subgroups <- function(id, data, rows, rest, treated, group, fitter, prep, tested = TRUE) {
  rows$treated <- treated
  rows$g <- factor(group)
  rows <- rows[!is.na(rows$g), ]
  nested <- fitter(as.formula(paste(rest, "+ g + treated:g")), rows)
  crossed <- fitter(as.formula(paste(rest, "+ g * treated")), rows)
  own <- grep("treated", names(coef(nested)))
  extra <- grep(":", names(coef(crossed)))
  gap <- coef(crossed)[extra]
  results <- ratios(diag(length(own)), coef(nested)[own], vcov(nested)[own, own])
  results$wald <- drop(gap %*% solve(vcov(crossed)[extra, extra], gap))
  if (tested) {
    main <- fitter(as.formula(paste(rest, "+ g + treated")), rows)
    results$lr <- 2 * as.numeric(logLik(crossed) - logLik(main))
  }
  keep(id, data, paste(rest, "+ g * treated"), results, prep)
}
cox <- function(formula, rows) coxph(formula, rows, control = tight)
male <- 1 * (mgus2$sex == "M")
subgroups("subgroups_cox", "mgus2", mgus2, "Surv(futime, death) ~ age", male,
          cut(mgus2$hgb, c(0, 12, 14, 30)), cox, "treated is sex M; g is cut(hgb, c(0, 12, 14, 30))")
subgroups("subgroups_weibull", "mgus2", mgus2, "Surv(futime, death) ~ age", male, mgus2$dxyr >= 1985,
          function(formula, rows) survreg(formula, rows, control = list(rel.tolerance = 1e-12)),
          "survreg; treated is sex M; g is dxyr >= 1985")
cgd <- bundled("cgd")
cgd$w <- 1 + cgd$id %% 3 / 2
subgroups("subgroups_robust", "cgd", cgd, "Surv(tstart, tstop, status) ~ age + strata(sex)",
          1 * (cgd$treat == "rIFN-g"), cgd$inherit == "autosomal",
          function(formula, rows) coxph(formula, rows, weights = w, cluster = id, control = tight),
          "weights w = 1 + id %% 3 / 2, cluster id; treated is rIFN-g; g is autosomal", FALSE)

# cox.zph of a model that has the predicted effects as an offset.
frail <- function(id, data, rows, rest, cluster, ties) {
  rows$unit <- cluster
  term <- "+ frailty(unit, theta = 0.5, sparse = FALSE)"
  fit <- coxph(as.formula(paste(rest, term)), rows, ties = ties, control = tight)
  effects <- coef(fit)[grep("gamma", names(coef(fit)))]
  rows$effect <- effects[match(rows$unit, sort(unique(rows$unit)))]
  held <- coxph(as.formula(paste(rest, "+ offset(effect)")), rows, ties = ties, control = tight, x = TRUE)
  transforms <- c("km", "rank", "identity", "log")
  results <- sapply(transforms, function(g) cox.zph(held, g)$table[, "chisq"], simplify = FALSE)
  results$schoenfeld_squares <- colSums(residuals(held, "schoenfeld")^2)
  results$scaled_squares <- colSums(residuals(held, "scaledsch")^2)
  keep(id, data, paste("cox.zph, with the effects of", rest, term, "as an offset"), results, ties)
}
frail("zph_kidney", "kidney", bundled("kidney"), "Surv(time, status) ~ age + sex + disease",
      bundled("kidney")$id, "efron")
frail("zph_cgd", "cgd", cgd, "Surv(tstart, tstop, status) ~ treat + age + strata(sex)", cgd$id, "breslow")

write_json(cases, "reports.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
