"""What formulas mean, and what they refuse."""

import re

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.data.prepare import Part, prepare
from jaxsurv.data.supports import Supports
from tests.data.tables import assert_same_design, matrix, prepared, trial

T = trial()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(age)", np.log(T.age)),
        ("np.sqrt(age)", np.sqrt(T.age)),
        ("I(-age^2/10)", -(T.age**2) / 10),
        ("{age * dose}", T.age * T.dose),
        ("(age > 60)", T.age > 60),
        ("I(age > 60 & !(dose == 3) | sex == 'f')", (T.age > 60) & (T.dose != 3) | (T.sex == "f")),
        ("I(arm %in% c('Lyon', 'Zürich'))", T.arm != "São Paulo"),
        ("I(dose %% 2)", T.dose % 2),
        ("ifelse(sex == 'm', age, 0)", T.age * (T.sex == "m")),
        ("pmin(age, 60)", np.minimum(T.age, 60)),
        ("scale(age)", (T.age - T.age.mean()) / T.age.std()),
        ("I((age - median(age)) / sd(dose))", (T.age - T.age.median()) / T.dose.std()),
        ("age:dose", T.age * T.dose),
        ("as.factor(dose > 4)", T.dose > 4),
        ("cut(age, c(0, 60, Inf))", T.age > 60),
        # Python's spellings keep Python's meanings.
        ("I(age * dose % 5)", T.age * T.dose % 5),
        ("I(age * dose // 5)", T.age * T.dose // 5),
        ("I(dose + 1 in (3, 4))", T.dose.isin([2, 3])),
        (
            "I(dose not in [2, 3] and not 55 < age < 65)",
            ~(T.dose.isin([2, 3]) | T.age.between(55, 65)),
        ),
        ("cut(dose, [0, 4, 9], False)", T.dose >= 4),
        ("numeric(factor(dose * 2))", T.dose * 2),
        ("relevel(1 + (dose > 4) * 5, ref=6)", T.dose <= 4),
        ("C(1 + (dose > 4), contr.treatment(2))", T.dose <= 4),
        ("factor(sex, Treatment(reference='m'))", T.sex == "f"),
        ("np.clip(age, 55, 65)", T.age.clip(55, 65)),
    ],
)
def test_term_has_the_value_that_it_spells(term, expected):
    np.testing.assert_allclose(matrix(term).squeeze(axis=1), expected.astype(float), rtol=1e-13)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", []),
        ("0 + sex", ["sex[T.m]"]),
        ("age * sex - sex", ["age", "age:sex[T.m]"]),
        ("C(arm, ref='Zürich')", ["[T.Lyon]", "[T.São Paulo]"]),
        ("C(arm, Treatment('São Paulo'))", ["[T.Lyon]", "[T.Zürich]"]),
        ("C(sex, contr.sum)", ["[S.f]"]),
        ("C(sex, levels=['m', 'f'])", ["[T.f]"]),
        (". - arm - sex + (1 | id)", ["age", "dose"]),
        ("(. - arm - sex - id)^2", ["age", "dose", "age:dose"]),
        ("as.numeric(dose) + as.factor(sex)", ["numeric(dose)", "factor(sex)[T.m]"]),
        ("I(dose%%2) + I(age*dose%%2)", ["I(dose % 2)", "I(age * (dose % 2))"]),
        ("age * (dose > 4)", ["age", "dose > 4", "age:dose > 4"]),
        ("age:(dose > 4)", ["age:dose > 4[FALSE]", "age:dose > 4[TRUE]"]),
        ("age * strata(sex)", ["age", "age:strata(sex)[T.m]"]),
        (
            "(. - arm - id):strata(sex)",
            [f"{x}:strata(sex)[{s}]" for x in ("age", "dose") for s in "fm"],
        ),
    ],
)
def test_columns_are_named_for_their_terms(terms, names):
    assert [re.sub(r"^C\(.*\)", "", name) for name in matrix(terms)] == names


def test_dot_leaves_out_the_columns_that_options_name():
    result = prepared(".", T.drop(columns=["arm", "sex"]), weights="dose", cluster="id")
    assert result.coding.x.names == ("age",)


AWKWARD = [
    "age.at.entry",
    "âge",
    "x.1",
    "class",
    "µg",
    "Treatment",
    "Sum",
    "C",
    "年齢",
    "f0",
    "log",
]


@pytest.mark.parametrize(
    "name", [*AWKWARD, *(f"`{n}`" for n in ("a b", "a~b|(c", "2x", "NA", "it's"))]
)
def test_any_column_name_works_anywhere(name):
    def formula(x):
        return f"Surv(time, status) ~ {x} * sex + log({x}) + offset({x}) + (0 + {x} | id)"

    result = prepared(formula(name), T.rename(columns={"age": name.strip("`")}))
    assert_same_design(result, prepared(formula("age")), names=False)
    assert result.coding.x.names[0] == name.strip("`")


def test_similar_quoted_names_stay_apart():
    data = T.rename(columns={"age": "a b", "dose": "a_b", "id": "a b c"})
    values = matrix("I(`a b` + 10 * a_b + 100 * `a b c`)", data).squeeze()
    np.testing.assert_allclose(values, T.age + 10 * T.dose + 100 * T.id)


def test_an_accent_matches_however_it_is_stored():
    assert_same_design(
        prepared("âge", T.rename(columns={"age": "a\u0302ge"})), prepared("age"), names=False
    )


@pytest.mark.parametrize(
    "outcome",
    [
        "event=status, time=time",
        "status, time=time",
        "time, event = status",
        "time, ev = status == T, ty = 'r'",
        "time + 7, status, origin = 7",
        "time, factor(status, 0:1, c('alive', 'dead'))",
    ],
)
def test_named_arguments_of_surv_take_their_places_first(outcome):
    assert_same_design(prepared(f"Surv({outcome}) ~ age"), prepared("age"), names=False)


def test_a_column_hides_the_constant_of_its_name():
    data = T.rename(columns={"age": "T", "dose": "pi"})
    np.testing.assert_allclose(matrix("I(T * pi + F)", data).squeeze(), T.age * T.dose)
    # Once it is a constant, a new table's column of that name does not take its place.
    new = prepared("I(age + T)").coding.code({"age": 1, "T": 50})
    assert new.x.tolist() == [[2]]


def test_an_offset_written_twice_counts_once():
    np.testing.assert_allclose(prepared("offset(age) + offset( age )").design.offset[:24], T.age)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time ~ age", "left side must be Surv"),
        ("Surv(time, status) ~", "write '~ 1'"),
        ("Surv(time, status ~ age", "brackets or quotes"),
        ("Surv(, time, status) ~ age", r"Write Surv\(time, status\)"),
        ("Surv(time, status, censord=1) ~ age", "Did you mean 'censored'"),
        ("Surv(time, status, censored=alive) ~ age", "put quotes"),
        ("Surv(time, status, type='left') ~ age", "not supported"),
        ("Surv(time, dose, type='interval', censored=1) ~ age", "Write interval censoring"),
        ("Surv(poly(time, 2), status) ~ age", "suits only a covariate"),
        ("agee", "no column 'agee'. Did you mean 'age'"),
        ("age dose", "Cannot read the terms"),
        ("age +", "Cannot read the terms"),
        ("2 * age", "arithmetic inside I"),
        ("lg(age)", "not a listed transform"),
        ("I(age # + dose)", "Cannot read"),
        ("log(age - 60)", "undefined in rows"),
        ("I(sex + 1)", "holds words"),
        ("I(sex > 'f')", "no order"),
        ("I(age == NA)", "one value"),
        ("I(poly(age, 1) * age)", "whole term"),
        ("age:offset(dose)", "whole term"),
        ("I(strata(sex) == 'f')", "must be a term"),
        ("(strata(sex) | id)", "must be a term"),
        ("age * strata(sex) - strata(sex)", "cannot be taken away"),
        ("strata(sex, na.group = TRUE)", "argument na.group="),
        ("strata(factor(sex, levels = 'f'))", "'m' in rows .* levels omit"),
        ("s(age)", r"pspline\(x, df=0\)"),
        ("rcs(age, 4)", r"ns\(x, df=k - 1\)"),
        ("tt(age)", "time_varying="),
        ("frailty.gaussian(id, method = aic)", r"\(1 \| id\)"),
        ("rms::rcs(age, 4)", "Cannot read"),
        ("ns(age, 3, intercept = TRUE)", "intercept=TRUE is not supported"),
        ("factor(sex, exclude = NULL)", "argument exclude="),
        ("factor(sex, l = 1)", "argument l="),
        ("factor(arm, labels = c('a', 'b'))", "each of its 3 levels"),
        ("factor(ifelse(age > 60, 'a', 'B'), labels = 1:2)", "Give it as levels="),
        ("C(factor(arm), contr.sum, 1)", "how.many"),
        ("I(age - mean(age, trim = 0.1))", "argument trim="),
        ("I(age - mean(age, 0.1))", "too many arguments"),
        ("I(age > quantile(age, 0.3, type = 2))", "argument type="),
        ("poly(age, dose, degree = 2)", "raw must be"),
        ("scale(age, center = dose)", "center must be one number"),
        ("cut(age)", "needs the argument breaks"),
        ("cut(age, c(55, 60, 99))", "undefined in rows"),
        ("I(cut(age, c(0, 60, 99)) == 'old')", "not a level"),
        ("ifelse(age > 60, factor(dose), 0)", "as.character"),
        ("I(log(age - 60) > 0)", "undefined in rows"),
        ("where(sqrt(age - 60) > 1, 1, 0)", "undefined in rows"),
        ("I(dose %in% id)", "needs a list"),
        ("I(dose * 1:24)", "list of several"),
        ("I(dose %o% id)", "operator %o%"),
        ("I(d$age)", "without its table"),
        ("I(age[1])", "cannot index"),
        ("age + dose > 3", "Cannot read the terms"),
        ("age + dose + -dose", "Cannot read the terms"),
        ("(1 + age):dose", "Cannot read the terms"),
        ("Surv(T, status) ~ age", "no column 'T'"),
        ("Surv(time, factor(status, levels = 1:0)) ~ age", "first level"),
        ("frailty(id)", r"random term, \(1 \| id\)"),
        ("(1 || id)", "not supported"),
        ("(1 | id * dose)", "not supported"),
        ("(1 | id + dose)", "not supported"),
        ("(1 | id) + (1 | id)", "twice"),
        ("C(sex, ref='x')", "cannot have the reference"),
        ("C(arm, levels=['Lyon', 'Zürich'])", "'São Paulo' in rows"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_reason(formula, message):
    with pytest.raises(js.DataError, match=message):
        prepared(formula)


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "np.save('{}', age)",
        "age.tofile('{}')",
        "eval(\"open('{}', 'w')\")",
        "I((lambda: open('{}', 'w'))())",
        "I([open('{}', 'w') for _ in age])",
        "I(f\"{{open('{}', 'w')}}\")",
    ],
)
@pytest.mark.parametrize(
    "place", ["{}", "age:{}", "offset({})", "(1 | {})", "Surv(time, status, censored={}) ~ 1"]
)
def test_a_formula_runs_no_code(code, place, tmp_path):
    with pytest.raises(js.DataError):
        prepared(place.format(code.format(tmp_path / "trace")))
    assert not list(tmp_path.iterdir())


def test_a_transform_cannot_overwrite_the_data():
    data = trial()
    with pytest.raises(js.DataError):
        prepared("log(dose, age)", data)
    assert data.equals(T)


@pytest.mark.parametrize(
    ("formula", "feature"),
    [
        ("Surv(dose, time, status) ~ age", "delayed entry"),
        ("Surv(time, status, unknown=9) ~ age", "unknown causes"),
        ("Surv(time, status) ~ strata(sex)", "strata"),
        ("Surv(time, status) ~ offset(age)", "offset"),
        ("Surv(time, status) ~ cluster(id)", "cluster"),
        ("Surv(time, status) ~ (1 | arm/id)", "more than 1 random"),
        ("Surv(time, status) ~ (age | id)", "a random term with slopes"),
    ],
)
def test_a_feature_that_the_model_lacks_is_never_ignored(formula, feature):
    with pytest.raises(js.DataError, match=f"toy does not support {feature}"):
        prepare(formula, T, Supports("toy", random=1))


def test_a_further_formula_has_an_intercept_and_no_dot():
    result = prepared("age", parts={"incidence": Part("~ sex")})
    assert result.coding.names.extra == {"incidence": ("Intercept", "sex[T.m]")}
    with pytest.raises(js.DataError, match="only in the main formula"):
        prepared("age", parts={"incidence": Part("~ .")})
