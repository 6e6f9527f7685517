# Writes formulas.json: generated formulas, and what R makes of them. Run it in this folder.
suppressMessages({library(survival); library(splines); library(jsonlite)})
set.seed(1)
options(warn = -1)

# The table of tests/data/tables.py.
i <- 1:60
D <- data.frame(
  t = 1 + (23 * i) %% 37, d = as.numeric(i %% 5 != 0), age = 40 + (17 * i) %% 41,
  x = (7 * i) %% 11 / 5 - 1, g = c("a", "b", "c")[i %% 3 + 1], s = c("u", "v")[i %/% 2 %% 2 + 1],
  stage = 10 + 10 * (i %% 4), z = sin(i^2), flag = i %% 7 < 3
)
D$k <- factor(c(1, 2, 5, 20)[D$stage / 10], levels = c(1, 2, 3, 5, 20))
D$grade <- ordered(c(3, 1, 2)[i %/% 5 %% 3 + 1], levels = 3:1)
D$packs <- ifelse(i %% 6 == 1, NA, i %% 13)
D$dose <- ifelse(i %% 4 == 3, NA, cos(i))
NEW <- transform(D[1:4, ], age = c(31, 44.5, 79, 90), z = c(-2, 0.1, 0.5, 1.5))

pick <- function(...) { options <- c(...); options[sample.int(length(options), 1)] }

# Operators are strung together with few brackets, so that precedence decides.
chain <- function(atoms, operators, prefixes, depth = 1) {
  atom <- function() paste0(pick(prefixes), if (depth > 0 && runif(1) < 0.15)
    paste0("(", chain(atoms, operators, prefixes, depth - 1), ")") else pick(atoms))
  text <- atom()
  for (step in seq_len(pick(1:3))) {
    operator <- pick(operators)
    text <- paste(text, operator, if (grepl("[^ ] [^ ]", operator)) "" else atom())
  }
  trimws(gsub(" +", " ", text))
}
arithmetic <- function() sprintf("I(%s)", chain(
  c("age", "x", "stage", "z", "flag", "2", "3L", "0.5", "7", "1e1", "T", "FALSE", "pi"),
  c("+", "-", "*", "/", "^", "**", "%%", "%/%", "%%", "%/%", "<", ">=", "==", "!=", "&", "|",
    "%in% c(10, 20)", "%in% -1:2"),
  c("", "", "", "", "", "-", "!")
))
logic <- function() sprintf(pick("I(%s)", "ifelse(%s, age, z)", "ifelse(%s, packs, 0)"), chain(
  c("packs > 5", "dose < 0", "is.na(dose)", "g == 'a'", "g != s", "grade > 2", "grade <= '2'",
    "k == 5", "k %in% c('1', '20')", "flag", "flag == F", "z > 0"),
  c("&", "|"), c("", "", "!")
))
algebra <- function(atoms) function() paste0(
  pick("", "", "", "0 + ", "-1 + "),
  chain(atoms, c("+", "+", "*", ":", ":", "/", "-", "%in%", "^ 2"), "", 2),
  pick("", "", "", " - 1", " + 1", " + 0", " - 0")
)

# Each argument is positional, named or abbreviated, and the named ones are shuffled.
call <- function(name, ...) function() {
  given <- lapply(list(...), pick)
  front <- min(pick(1:3), which(is.na(c(given, NA))) - 1)
  named <- Filter(Negate(is.na), given[-seq_len(front)])
  keys <- vapply(names(named), function(key) substr(key, 1, pick(3, 5, 99, 99)), "")
  rest <- if (length(named)) sample(paste(keys, "=", named))
  sprintf("%s(%s)", name, paste(c(given[seq_len(front)], rest), collapse = ", "))
}
FLAG <- c(NA, "TRUE", "FALSE", "T", "F")
ENDS <- c(NA, NA, "c(45, 75)", "c(90, 30)", "range(age)", "quantile(age, c(0.05, 0.95))")
KNOTS <- c(NA, "NULL", "60", "c(50, 60)", "c(65, 52)", "quantile(age, 1:2 / 3)", "seq(50, 70, 10)")
TRANSFORMS <- list(
  call("scale", x = "age", center = c(FLAG, "60", "1", "median(age)"), scale = c(FLAG, "10", "1")),
  call("ns", x = "age", df = c(NA, "NULL", 1:4), knots = KNOTS, intercept = c(NA, "FALSE"),
       Boundary.knots = ENDS),
  call("bs", x = "age", df = c(NA, "NULL", 4:6), knots = KNOTS, degree = c(NA, 1:3),
       intercept = c(NA, "F"), Boundary.knots = ENDS),
  call("poly", x = c("age", "z"), degree = 1:3, raw = FLAG),
  call("cut", x = "age",
       breaks = c("3", "4", "c(40, 50, 70, 80)", "c(Inf, 60, 0)", "seq(30, 90, by = 20)",
                  "quantile(age)", "quantile(age, 0:3 / 3)", "seq(40, 80, length.out = 4)"),
       labels = c(NA, "NULL", "FALSE", "c('z', 'y', 'x')", "c(7, 8, 7)"),
       include.lowest = FLAG, right = FLAG, ordered_result = FLAG),
  call("factor", x = c("g", "grade > 2", "stage %% 30"),
       levels = c(NA, "c('c', 'a', 'b')", "c(TRUE, FALSE)", "c(20, 0, 5, 10)"),
       labels = c(NA, "c('Z', 'Y', 'X')", "c('no', 'yes')", "c('p', 'q', 'p')", "'L'"),
       ordered = FLAG),
  call("relevel", x = c("factor(g)", "k", "factor(stage / 10 - 1)", "relevel(factor(g), 'c')"),
       ref = c("'b'", "2", "'2'", "4")),
  call("C", object = c("factor(g)", "factor(g, levels = c('b', 'c', 'a'))", "factor(stage %% 30)"),
       contr = c("contr.sum", "sum", "helmert", "contr.poly", "contr.SAS", "treatment",
                 "contr.treatment(3)", "contr.treatment(3, base = 2)", "contr.sum(3)")),
  call("log", x = c("age", "stage"), base = c(NA, "2", "10", "1.5", "exp(1)")),
  call("round", x = c("age / 4", "z * 30", "age / 20", "age"), digits = c(NA, "1", "-1")),
  call("ifelse", test = c("age > 60", "x", "g == 'a'"), yes = c("z", "'old'", "T", "s"),
       no = c("0", "'young'", "F"))
)
LISTED <- c(
  "as.numeric(k)", "as.integer(k)", "as.numeric(factor(k))", "as.numeric(as.character(k))",
  "as.numeric(grade)", "as.numeric(relevel(factor(g), 'c'))", "as.integer(z * 3)",
  "as.factor(stage)", "as.numeric(cut(age, 3))", "C(factor(k), base = 2)", "ordered(g)",
  "C(factor(g), contr.treatment, base = 3)",
  "C(relevel(factor(g), 'b'))", "interaction(g, s)", "pmin(age, 60, stage * 2)",
  "pmax(dose, 0, na.rm = TRUE)", "pmin(dose, packs)", "xor(flag, z > 0)", "ceiling(z * 3)",
  "trunc(z * 3)", "floor(z * 3)", "sign(x)", "abs(z)", "sqrt(age)", "tan(z)", "log1p(age)",
  "I(age / IQR(age))", "I(age / var(z))", "I(age > median(age, na.rm = TRUE))",
  "I(age > quantile(age, 0.3))", "I((age - min(age)) / (max(age) - mean(age)) / sd(z))",
  "ifelse(is.na(dose), mean(dose, na.rm = T), dose)", "I(packs %in% c(NA, 3, 4))",
  "ifelse(age < 50, 'young', ifelse(age < 70, 'mid', 'old'))", "stats::poly(age, 2)",
  "splines::ns(log(age), knots = log(c(50, 60)))", "I(cut(age, c(0, 60, 99)) == '(0,60]')",
  "relevel(cut(age, c(0, 50, 70, Inf)), '(70,Inf]')", "I(ordered(g, c('c', 'a', 'b')) > 'c')",
  "I(x * stage %in% c(10, 20))", "I(x * stage %% 20)", "I(-2^x)", "I(2^-x * 3)", "I(2^x^2)",
  "age > 60", "!flag", "(stage %% 20)", "(z > 0 & flag)", "I(age %in% 50:60)"
)

# A matrix is stored as its products with two fixed vectors. A column space is stored as its rank,
# and how much of those vectors lies outside it.
PROBES <- cbind(cos(3 * i), sin(sqrt(i) * 7))
# jaxsurv refuses to recycle a list, or to look for an undefined value in one.
STRICT <- list2env(list(
  `%in%` = function(x, among) {
    stopifnot(!any(is.na(x) | is.infinite(x)) || anyNA(among))
    base::`%in%`(x, among)
  },
  `:` = function(from, to) { stopifnot(length(c(from, to)) == 2); seq(from, to) },
  `^` = function(x, y) { stopifnot(lengths(list(x, y)) %in% c(1, 60)); base::`^`(x, y) }
))
frame <- function(text) {
  model.frame(as.formula(paste("~", text), STRICT), D, drop.unused.levels = TRUE)
}
columns <- function(text) {
  used <- frame(text)
  X <- model.matrix(terms(used), used)[, -1, drop = FALSE]
  rows <- as.integer(rownames(X))
  stopifnot(ncol(X) > 0, max(abs(X)) < 1e9, qr(cbind(1, X), 1e-4)$rank > ncol(X))
  # R also drops a row whose term is undefined though its columns are not, which jaxsurv refuses.
  stopifnot(which(complete.cases(D[intersect(all.vars(terms(used)), names(D))])) %in% rows)
  found <- list(rows = length(rows), products = t(PROBES[rows, ]) %*% X)
  if (!grepl("^(splines::)?(bs|ns|poly|scale)", text)) return(found)
  new <- model.matrix(terms(used), model.frame(terms(used), NEW))[, -1, drop = FALSE]
  found$new <- t(PROBES[1:4, ]) %*% new
  if (grepl("ns\\(", text)) {  # Another basis spans the same splines, so regress on it.
    found$products <- t(PROBES) %*% X %*% qr.solve(X, PROBES)
    found$new <- found$new %*% qr.solve(X, PROBES)
  }
  found
}
space <- function(text) {
  used <- frame(text)
  layout <- terms(used)
  attr(layout, "intercept") <- 1
  X <- model.matrix(layout, used)
  stopifnot(ncol(X) < 40)
  is_stratified <- any(grepl("strata", attr(layout, "term.labels")))
  stopifnot(is_stratified == grepl("strata", text), !grepl("- strata", text))
  baselines <- if (is_stratified) model.matrix(~s, D) else matrix(1, 60)
  both <- qr(cbind(baselines, X))
  # In x:z + x:g, R leaves out the slope of g's first level, as though x were a term.
  cells <- lapply(Filter(Negate(is.numeric), used), function(v) diag(length(unique(v))))
  whole <- model.matrix(layout, used, contrasts.arg = if (length(cells)) cells)
  stopifnot(both$rank == qr(cbind(baselines, whole))$rank)
  list(terms = I(attr(layout, "term.labels")), intercept = attr(terms(used), "intercept"),
       rank = both$rank - ncol(baselines), left = colSums(qr.resid(both, PROBES)^2))
}

cases <- function(generate, answer, wanted) {
  found <- list()
  for (attempt in seq_len(40 * wanted)) if (length(found) < wanted) {
    text <- generate()
    found[[text]] <- tryCatch(answer(text), error = function(error) NULL)
  }
  found
}
groups <- list(
  operators = cases(arithmetic, columns, 250),
  logic = cases(logic, columns, 80),
  transforms = do.call(c, lapply(TRANSFORMS, cases, columns, 25)),
  listed = sapply(LISTED, columns, simplify = FALSE),
  algebra = cases(algebra(c("x", "z", "g", "s", "log(age)", "I(flag > 0)")), space, 150),
  strata = cases(algebra(c("x", "z", "g", "strata(s)", "strata(s)")), space, 50)
)
lines <- unlist(lapply(names(groups), function(kind) lapply(names(groups[[kind]]), function(text)
  toJSON(c(list(kind = kind, formula = text), groups[[kind]][[text]]),
         auto_unbox = TRUE, digits = I(11)))))
peer <- sprintf("%s, survival %s", R.version.string, packageVersion("survival"))
writeLines(c(sprintf('{"peer": "%s", "call": "formulas.R", "cases": [', peer),
             paste(lines, collapse = ",\n"), "]}"), "formulas.json")
