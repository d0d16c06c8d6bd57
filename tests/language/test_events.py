"""Events, reactions and the other kinds of equation, and the hints for what users first type."""

import pytest

import odeml

X = "param k = 1\nstate x\nx' = -k * x\n"


def test_reactions_add_to_a_derivative_which_an_observable_may_hold():
    text = "state A, B, C\nA + 2 B -> C: 3 * A * B^2\n-> A: 5\nC' = 7\nA(0) = 1\nB(0) = 2\nC(0) = 0\n"
    found = odeml.simulate(odeml.parse(text + "observe a = A'\nobserve b = B'\nobserve C'"), times=[0])
    assert found.iloc[0].tolist() == [0, -7, -24, 19]


def test_a_second_order_adds_a_state():
    model = odeml.parse("state q[1..2]\nq[i]'' = -q[i]' for i in 1..2\nq[1]'(0) = 3")
    assert model.state_names == ["q[1]", "q[1]'", "q[2]", "q[2]'"]


def test_every_statement_is_typeset():
    text = X + "state y, z\ny'' = 1\n0 = z - x\n2 x -> : k\nat 1: x += 1, y' = 0\nwhen not (x > 1 or y < 0): x = 0\n"
    page = odeml.parse(text + "dose x += AMT after 1 over 2\nstart steady with k = 0")._repr_html_()
    assert page.count("<tr>") == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param C\nstate T\nC*T' = 1 - T", r"3:2: .* write T' = \(1 - T\) / C"),
        ("state x, y\nx' = 1\nx + y = 1", r"3:3: an algebraic equation has 0 on the left: write 0 = x \+ y - \(1\)"),
        ("x' = -x", "1:1: unknown name 'x'; declare it with the line 'state x'"),
        ("state x\nx' = if(t < 2020-03-16, 1, 0)", 'would be a subtraction; for the date write "2020-03-16"'),
        ('state x\nx\' = if(t < "2020-02-30", 1, 0)', "this is no date"),
        ("state x, y\nx' = y\n0 = x - sin(t)", "3:1: this equation cannot be solved for y .* index above 1"),
        (X + "0 = x - 1", "no state is left"),
        (X + "state y\n0 = y - x\nat 1: y = 2", "'y' follows from an algebraic equation"),
        (X + "at 1: k = 2", "'k' is not a state"),
        (X + "at x: x = 2", "the time of an event can use parameters"),
        (X + "at 1 x += 2", "expected an operator or ':'"),
        (X + "when x: x = 2", "expected a comparison"),
        (X + "when x == 1: x = 2", "never exactly equal"),
        (X + "dose x += 100", "write 'at 0: x \\+= ...'"),
        (X + "start steady with x = 1", "neither an input nor a parameter"),
        ("state x\nx' = x' + 1", "in terms of itself"),
        ("state x\nnext x = x\nat 1: x = 0", "a map cannot have this"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(odeml.ModelError, match=message):
        odeml.parse(text)


def test_pick_refuses_a_number_that_it_has_no_value_for():
    model = odeml.parse(
        "param a = 1, b = 2\ninput u\nstate x\nx' = -pick(u, a, b) * x\nx(start) = 1\nobserve x ~ normal(1)"
    )
    assert odeml.score(model, {"t": [3, 4], "u": [2, 2], "x": [1, 0]}).rss == pytest.approx(0.135335283**2)
    with pytest.raises(odeml.DataError, match="row 2: 'pick' goes by the input 'u'.*from 1 to 2, found 3"):
        odeml.score(model, {"t": [3, 4], "u": [2, 3], "x": [1, 0]})


def test_show_adds_columns_without_noise():
    model = odeml.parse("const c = 3\nparam k = 0\nstate x\nx' = k\nx(0) = 2\nlet y = c * x\nobserve x ~ normal(1)")
    table = odeml.simulate(model, times=[1], show="x,y,k,c")
    assert table.drop(columns="x").iloc[0].to_dict() == {"t": 1, "true x": 2, "y": 6, "k": 0, "c": 3}
