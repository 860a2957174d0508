import json
import sys

import pytest

from ctmc.cli.app import main

QUEUE = """
import ctmc
print("a print of the user's")
def build(high=1):
    m = ctmc.Model("[bold]queue")
    lam = m.parameter("lam", 1.0)
    n = m.variable("n", high=high)
    m.rule("arrive", rate=lam, when=n < high, to={n: n + 1})
    m.rule("serve", rate=1, when=n > 0, to={n: n - 1})
    m.measure("[/red]size", ctmc.mean(n))
    return m
"""


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, file=None):
        if file is not None:
            (tmp_path / "mine.py").write_text(file)
        monkeypatch.setattr(sys, "argv", ["ctmc", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_models(run):
    status, out, _ = run("models")
    assert status == 0
    assert "vacation_pool" in out
    assert json.loads(run("models", "--json")[1])["tandem"]["parameters"]["c"] == 5


def test_solve_as_a_table(run):
    status, out, err = run("solve", "vacation_pool")
    assert (status, err) == (0, "")
    assert "queue  5.946580453" in out
    assert "busy   1.763740363" in out


def test_solve_as_json(run):
    flags = ["-p", "lam2=1/2", "--truncate", "n=400", "--method", "direct", "--max-memory", "1GB"]
    result = json.loads(run("solve", "vacation_pool", *flags, "--json")[1])
    assert result["measures"]["queue"] == pytest.approx(3.865019996)
    assert (result["report"]["method"], result["report"]["truncation"]) == ("direct", {"n": 400})


def test_json_has_no_infinity(run):
    result = json.loads(run("solve", "vacation_pool", "--truncate", "n=0", "--json")[1])
    assert result["report"]["error"] is None


@pytest.mark.parametrize(
    ("ending", "flags", "size"),
    [("model = build()", [], 0.75), ("model = build", ["-p", "high=2"], 21 / 13)],
)
def test_a_users_file(run, ending, flags, size):
    status, out, err = run("solve", "mine.py", "-p", "lam=3", *flags, "--json", file=QUEUE + ending)
    assert status == 0
    assert json.loads(out)["measures"] == {"[/red]size": pytest.approx(size)}
    assert "a print of the user's" in err


def test_names_are_not_markup(run):
    out = run("solve", "mine.py", file=QUEUE + "model = build")[1]
    assert "[bold]queue" in out
    assert "[/red]size" in out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["vacation_pool", "-p", "lam1=25"], 1, "unstable"),
        (["kanban", "--max-states", "1e3"], 1, "1,000 states"),
        (["vacation"], 2, "Did you mean 'vacation_pool'"),
        (["missing.py"], 2, "no file missing.py"),
        (["vacation_pool", "-p", "lam=1"], 2, "Did you mean 'lam1'"),
        (["vacation_pool", "-p", "p=2"], 2, "outside its range"),
        (["vacation_pool", "-p", "p"], 2, "NAME=VALUE"),
        (["vacation_pool", "-p", "p=1", "-p", "p=0"], 2, "twice"),
        (["vacation_pool", "-p", "p=__import__('os')"], 2, "not a finite number"),
        (["vacation_pool", "-p", "p=1/0"], 2, "not a finite number"),
        (["vacation_pool", "-p", "p=1e999999999"], 2, "not a finite number"),
        (["vacation_pool", "--method", "lu"], 2, "not a method"),
        (["vacation_pool", "--tol", "small"], 2, "--tol"),
        (["vacation_pool", "--max-memory", "lots"], 2, "--max-memory"),
    ],
)
def test_failures(run, arguments, status, message):
    found, out, err = run("solve", *arguments)
    assert (found, out) == (status, "")
    assert message in err


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (QUEUE + "m = build()", "Add `model = m`"),
        ("model = 3", "gives int"),
        ("def model(size): pass", "-p size=VALUE"),
        ("\nmodel = (", "mine.py, line 2"),
        ("\n\nmodel = undefined", "mine.py, line 3: NameError"),
        (QUEUE + "model = lambda: build(1.5)", "mine.py, line 7: Variable 'n' has high=1.5"),
    ],
)
def test_faults_in_a_users_file(run, file, message):
    status, out, err = run("solve", "mine.py", file=file)
    assert (status, out) == (2, "")
    assert message in err


def test_stability(run):
    status, out, _ = run("stability", "n_model", "-p", "lam2=3")
    assert status == 0
    assert "stable     no" in out
    assert "lam2 < 2.55901247" in out
    result = json.loads(run("stability", "retrial", "-p", "c=2", "--json")[1])
    assert (result["stable"], result["condition"]) == (True, "load < 1")
    status, out, _ = run("stability", "retrial", "-p", "c=2", "-p", "load=1")
    assert (status, "undecided" in out) == (1, True)


def test_product_form(run):
    status, out, _ = run("product-form", "environment_loss")
    assert status == 0
    assert "out by finish0 = in by admit0" in out
    assert r"\frac{a}{\tau_{0}}" in run("product-form", "environment_loss", "--latex")[1]
    result = json.loads(run("product-form", "tandem", "-p", "c=2", "--json")[1])
    assert (result["verdict"], result["holds"]) == ("refuted", False)
    assert len(result["witness"]["states"]) == 4
    assert run("product-form", "jackson", "--seconds", "0.01")[0] == 1
