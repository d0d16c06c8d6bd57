import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from odeml.basics.functions import FUNCTIONS
from tests.support import ROOT


def constant(expression):
    return odeml.parse(f"const c = {expression}\nstate x\nx' = c").constants["c"]


def error_of(text):
    with pytest.raises(odeml.ModelError) as caught:
        odeml.parse(text)
    return str(caught.value)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("sum(j^2 for j in 1..4)", 30),
        ("sum(j for j in 1..6 step 2)", 9),
        ("if(1 < 2, 3, 4) + min(5, 2, 7) + max(1, 2)", 7),
        ("step(0) + step(-1) + sign(-3) + abs(-2)", 2),
        ("cos(pi) + 1.5e1 + .5", 14.5),
        ("(1 +\n 2) *\n 3  # nine", 9),
    ],
)
def test_expressions(expression, value):
    assert constant(expression) == pytest.approx(value)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_functions_match_the_standard_library(name):
    assert constant(f"{name}(0.3)") == pytest.approx(getattr(math, name)(0.3))


arithmetic = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: (
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " * -"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("({}) / 7".format)
    ),
)


@given(arithmetic)
def test_precedence_is_that_of_python(text):
    assert constant(text) == pytest.approx(eval(text), abs=1e-9)


@given(st.permutations(["const n = 2", "param k = n", "state x[1..n]", "let r = k", "x[i]' = r for i in 1..n"]))
def test_statements_come_in_any_order(lines):
    model = odeml.parse("\n".join(lines))
    assert model.state_names == ["x[1]", "x[2]"]
    assert model.parameters[0].start == 2


def test_names_collide_with_nothing():
    names = ["S", "I", "N", "E", "beta", "gamma", "lambda", "name", "λ", "Größe"]
    model = odeml.parse(f'param {", ".join(names)}\nstate x\nx\' = {" + ".join(names)}\nobserve "Hare pelts" = x')
    assert model.parameter_names == names
    assert model.columns == ["Hare pelts"]


def test_declarations():
    model = odeml.parse("param a, b in [0, inf] log\nparam c[1..2] = 1 per experiment\nstate x\nx' = a*b*c[1]*c[2]")
    assert [(p.name, p.upper, p.log, p.per_experiment) for p in model.parameters] == [
        ("a", math.inf, True, False),
        ("b", math.inf, True, False),
        ("c[1]", math.inf, False, True),
        ("c[2]", math.inf, False, True),
    ]


def test_a_cyclic_index_wraps():
    model = odeml.parse("state x[1..3] cyclic\nx[i]' = x[i-1] for i in 1..3")
    assert [state.equation.name for state in model.states] == ["x[3]", "x[1]", "x[2]"]


def test_one_run_reports_every_error_with_its_place():
    assert error_of("param beta\nstate x\nx' = -betta * x\nobserve y = x +* 2") == (
        "<model>:3:7: unknown name 'betta'; did you mean 'beta'?\n"
        "  3 | x' = -betta * x\n"
        "    |       ^^^^^\n"
        "<model>:4:16: found '*', expected an expression\n"
        "  4 | observe y = x +* 2\n"
        "    |                ^"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state x", "the state 'x' has no equation"),
        ("", "the model has no state"),
        ("parm a\nstate x\nx' = 1", "did you mean 'param'?"),
        ("let a = b\nlet b = a\nstate x\nx' = a", "a -> b -> a"),
        ("state x\nx' = 1\nx' = 2", "already has an equation, on line 2"),
        ("param a in [2, 1]\nstate x\nx' = a", "must be below the upper bound"),
        ("param a = 3 in [0, 1]\nstate x\nx' = a", "outside the bounds"),
        ("state x[1..2]\nx[i]' = x[i+1] for i in 1..2", "there is no x[3]"),
        ("state x\nx' = ln(x)", "did you mean 'log'?"),
        ("state x\nx' = x(t + 1)", "into the future"),
        ("state x, y\nx' = 1\nnext y = 1", "not both"),
        ("state x\nx' = 1\nsettings {\n alpa = 0.5\n}", "did you mean 'alpha'?"),
        ("state x\nx' = 1\nsettings {\n alpha = 2\n}", "between 0 and 1"),
        ('state x\nx\' = __import__("os")', "unknown function"),
    ],
)
def test_mistakes_name_their_cause(text, message):
    assert message in error_of(text)


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.odeml")), ids=lambda path: path.stem)
def test_bundled_models_simulate_within_their_bounds(path):
    model = odeml.load(path)
    data, truth = odeml.simulate(model, truth=True)
    assert set(model.columns) <= set(data)
    for state in model.states:
        assert truth[state.name].between(state.lower, state.upper).all()
