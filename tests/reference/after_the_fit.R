# Writes after_the_fit.json: standardised risks and scores of predictions. Run it in this folder.
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})
peer <- paste("riskRegression", packageVersion("riskRegression"))
read <- function(name) read.csv(paste0("../../jaxsurv/datasets/", name, ".csv"), stringsAsFactors = TRUE)
cases <- list()
add <- function(id, data, prep, call, results, from = peer) {
  cases[[length(cases) + 1]] <<- list(id = id, data = data, prep = prep, peer = from, call = call, results = results)
}
run <- function(call) eval(parse(text = call), globalenv())

standardised <- function(id, data, prep, call) {
  a <- run(call)
  part <- function(table) list(estimate = table$estimate, se = table$se)
  mean <- a$meanRisk[order(a$meanRisk$treatment, a$meanRisk$time)]
  add(id, data, prep, call, list(mean = part(mean), difference = part(a$diffRisk), ratio = part(a$ratioRisk)))
}
scored <- function(id, data, prep, call) {
  s <- run(call)
  brier <- s$Brier$score
  null <- brier$model == "Null model"
  add(id, data, prep, call, list(
    auc = list(estimate = s$AUC$score$AUC, se = s$AUC$score$se),
    brier = list(estimate = brier$Brier[!null], se = brier$se[!null]),
    null_brier = list(estimate = brier$Brier[null], se = brier$se[null]),
    ipa = list(estimate = brier$IPA[!null])
  ))
}

d <- read("rotterdam")
d$hormon <- factor(d$hormon)
d$time <- d$dtime + seq_len(nrow(d)) / 4000
apart <- "time = dtime + (row number from 1) / 4000, which breaks the ties."
standardised("ate_cox", "rotterdam.csv", apart, "ate(coxph(Surv(time, death) ~ hormon * age + size + nodes, d, x = TRUE), data = d, treatment = 'hormon', times = c(730, 1826, 3652), verbose = FALSE)")
standardised("ate_ties", "rotterdam.csv", "All rows.", "ate(coxph(Surv(dtime, death) ~ hormon + age + size + nodes, d, x = TRUE), data = d, treatment = 'hormon', times = c(730, 1826, 3652), verbose = FALSE)")
standardised("ate_strata", "rotterdam.csv", apart, "ate(coxph(Surv(time, death) ~ strata(hormon) + age + nodes, d, x = TRUE), data = d, treatment = 'hormon', times = c(730, 1826, 3652), verbose = FALSE)")

even <- d[d$pid %% 2 == 0, ]
odd <- d[d$pid %% 2 == 1, ]
halves <- "Fitted to the rows of even pid, and scored on the others."
fit <- coxph(Surv(dtime, death) ~ age + size + nodes + grade, even, ties = "breslow", x = TRUE)
scored("score_cox", "rotterdam.csv", halves, "Score(list(fit), Hist(dtime, death) ~ 1, odd, times = c(730, 1826, 3652), summary = 'ipa')")
call <- "Score(list(fit), Hist(dtime, death) ~ 1, odd, times = seq(0, 3652, length.out = 1001), metrics = 'brier', summary = 'ibs', se.fit = FALSE, null.model = FALSE)"
add("score_integral", "rotterdam.csv", halves, call, list(estimate = tail(run(call)$Brier$score$IBS, 1)))
odd$lp <- predict(fit, odd)
call <- "concordance(Surv(dtime, death) ~ lp, odd, reverse = TRUE, timewt = weight, ymax = end)"
weight <- "n"; end <- NULL; harrell <- run(call)
weight <- "n/G2"; end <- 1826; uno <- run(call)
both <- function(found) list(estimate = unname(found$concordance), se = sqrt(found$var))
add("concordance", "rotterdam.csv", halves, call, list(harrell = both(harrell), uno_1826 = both(uno)), paste("survival", packageVersion("survival")))

m <- read("mgus2")
m$time <- m$etime + seq_len(nrow(m)) / 2000
untied <- "time = etime + (row number from 1) / 2000, which breaks the ties."
standardised("ate_causes", "mgus2.csv", untied, "ate(CSC(Hist(time, event) ~ sex + age, m), data = m, treatment = 'sex', times = c(60, 120), cause = 1, verbose = FALSE)")
causes <- CSC(Hist(time, event) ~ sex + age, m[m$id %% 2 == 0, ])
scored("score_causes", "mgus2.csv", paste(untied, "Fitted to the rows of even id."), "Score(list(predictRisk(causes, m[m$id %% 2 == 1, ], c(60, 120), cause = 1)), Hist(time, event) ~ 1, m[m$id %% 2 == 1, ], times = c(60, 120), cause = 1, summary = 'ipa')")

lines <- vapply(cases, toJSON, "", auto_unbox = TRUE, digits = 12)
writeLines(c("[", paste0(lines, c(rep(",", length(lines) - 1), "")), "]"), "after_the_fit.json")
