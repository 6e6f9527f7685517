"""`jaxsurv warm`."""

import pytest

import jaxsurv as js
from jaxsurv.cli import main, warm
from jaxsurv.core import executables, programs


@pytest.mark.parametrize(
    "count", [1, pytest.param(len(warm.USUAL), marks=pytest.mark.slow)], ids=["cox", "all"]
)
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning", "ignore::jaxsurv.DataWarning")
@pytest.mark.usefixtures("default_effort")
def test_after_it_other_tables_compile_nothing(count, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    monkeypatch.setattr(warm, "USUAL", warm.USUAL[:count])
    programs.forget()
    programs._account.cache_clear()  # As in a new process, no call has earned a full program.
    with pytest.raises(SystemExit, match="0"):
        main(["warm"])
    assert capsys.readouterr().out == f"{count} models are compiled, in {tmp_path}\n"

    programs.forget()
    monkeypatch.setattr(executables, "_traced", None)
    data = js.datasets.load("mgus2")[:700]
    data = data.assign(time=data.etime, cause=data.event, x=data.age, start=0.5)
    data = data.assign(masked=data.cause.where((data.cause == 0) | (data.index % 7 > 0), 9))
    data = data.assign(centre=data.index % 20, doctor=data.index % 100)
    for model, formula, options in warm.USUAL:
        fit = getattr(js, model)(f"{formula} + sex", data, **options)
        assert fit.predict(data[:2], [50, 100]).estimate.between(0, 1).all()
        assert fit.residuals().notna().all(axis=None)


@pytest.mark.parametrize(("name", "value"), [("JAXSURV_CACHE", "off"), ("JAXSURV_COMPILE", "full")])
def test_it_refuses_when_it_would_be_of_no_use(name, value, monkeypatch, capsys):
    monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match="2"):
        main(["warm"])
    assert name in capsys.readouterr().err
