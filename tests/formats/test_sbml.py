"""SBML against closed forms, and what must be refused."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from odeml.basics.functions import FUNCTIONS
from odeml.language.source import KEYWORDS, LATER_WORDS
from tests.formats.support import compartment, event, function, initial, math, parameter, reaction, rule, sbml, species
from tests.support import values

T = np.linspace(0, 3, 7)
DECAY = (
    compartment("cell", 2),
    species("A", initialAmount=6),
    parameter("k", 0.5),
    reaction("r", {"A": 1}, {}, "cell * k * A"),
)


def shown(path, name):
    return odeml.simulate(path, times=T, show=name)[name].to_numpy()


def test_transport_between_compartments_keeps_the_amount(tmp_path):
    path = sbml(
        tmp_path,
        *(compartment("cell", 2), compartment("nucleus", 0.5), parameter("yields", 3)),
        species("A", initialConcentration=4),
        species("B", "nucleus", initialAmount=0),
        species("C", initialConcentration=1, hasOnlySubstanceUnits=True, conversionFactor="yields"),
        function("flow", "lambda(v, k, x, v * k * x)"),
        reaction("r", {"A": 1}, {"B": 2, "C": 1}, "flow(cell, k, A)", local={"k": 0.7}),
    )
    moved = 8 * (1 - np.exp(-0.7 * T))
    assert shown(path, "B") == pytest.approx(2 * moved / 0.5)
    assert shown(path, "C") == pytest.approx(2 + 3 * moved)
    assert "A -> 2 B + C: cell * r_k * A" in odeml.load(path).text


def test_a_growing_compartment_dilutes(tmp_path):
    path = sbml(tmp_path, compartment("cell", 2, constant=False), *DECAY[1:], rule("rate", "cell", "1"))
    assert shown(path, "A") == pytest.approx(6 * np.exp(-0.5 * T) / (2 + T))


def test_rules_and_initial_assignments(tmp_path):
    varying = (parameter(name, 9, constant=False) for name in ("twice", "rest", "speed"))
    path = sbml(
        tmp_path,
        *(*DECAY, *varying, parameter("first", 0)),
        *(initial("first", "twice + rest"), rule("assignment", "twice", "2 * A")),
        *(rule("algebraic", "", "A + 2 * rest - 5"), rule("assignment", "speed", "rateOf(A)")),
    )
    a = 3 * np.exp(-0.5 * T)
    for name, right in {"first": 7 + 0 * T, "rest": (5 - a) / 2, "speed": -a / 2}.items():
        assert shown(path, name) == pytest.approx(right)


def test_events_at_one_moment_use_the_values_before(tmp_path):
    numbers = parameter("a", 1, constant=False), parameter("b", 2, constant=False)
    path = sbml(tmp_path, *numbers, event("e", "time >= 1.2", {"a": "b"}), event("f", "2 * time >= 2.4", {"b": "a"}))
    assert (shown(path, "a")[-1], shown(path, "b")[-1]) == (2, 1)


@pytest.mark.parametrize("trigger", ["time >= 0", "a < 5", "time < 1"])
@pytest.mark.parametrize("starts_true", [True, False])
def test_a_trigger_that_is_true_at_the_start(tmp_path, trigger, starts_true):
    path = sbml(tmp_path, parameter("a", 1, constant=False), event("e", trigger, {"a": "a + 1"}, starts_true))
    assert shown(path, "a").tolist() == [1 if starts_true else 2] * len(T)


WORDS = sorted(
    {*KEYWORDS, *LATER_WORDS, *FUNCTIONS, "t", "in", "for", "sum", "per", "pick", "hold", "on", "jointly", "settings"}
)


@given(st.permutations(WORDS))
def test_any_word_may_be_an_id(tmp_path_factory, words):
    path = sbml(tmp_path_factory.mktemp("words"), *DECAY, event("e", "A < 1", {"A": "A + max(k, 0)"}))
    right, text = odeml.load(path), path.read_text()
    for old, new in zip(("cell", "A", "k"), words):
        text = text.replace(f'"{old}"', f'"{new}"').replace(f"> {old} <", f"> {new} <")
    path.write_text(text)
    found = odeml.load(path)
    assert (len(found.states), len(found.parameters), len(found.events)) == (1, 1, len(right.events))
    assert found.state_names[0].rstrip("_") == words[1]


def test_an_event_at_an_exact_time(tmp_path):
    path = sbml(tmp_path, parameter("a", 1, constant=False), event("e", "time == 1.2", {"a": "5"}))
    assert shown(path, "a").tolist() == np.where(T < 1.2, 1, 5).tolist()


def test_a_fit_takes_the_species_that_the_data_has(tmp_path):
    path = sbml(tmp_path, *DECAY[:3], species("B", initialAmount=0), reaction("r", {"A": 1}, {"B": 1}, "cell * k * A"))
    result = odeml.fit(path, {"t": T, "B": 3 - 3 * np.exp(-0.8 * T)})
    assert values(result) == pytest.approx({"k": 0.8}, rel=1e-4)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (
            event("late", "A < 1", {"A": "3"}, more=f"<delay>{math('1')}</delay>"),
            r"xml:\d+: event 'late': an event with a delay",
        ),
        (reaction("slow", {}, {"A": 1}, "delay(A, 1)"), r"xml:\d+: reaction 'slow': the function 'delay'"),
        (reaction("odd", {}, {"A": 1}, "q * A"), "reaction 'odd': unknown id 'q'"),
        (reaction("odd", {}, {"Z": 1}, "k"), "reaction 'odd': unknown species 'Z'"),
        (rule("rate", "A", "1"), "rateRule 'A': another rule, or a reaction"),
        (initial("k", "k + 1"), "parameter 'k': a first value that depends on itself"),
        (("Constraints", f"<constraint>{math('A > 0')}</constraint>"), "a constraint is not supported"),
        (
            event("exact", "A == 1", {"A": "3"}),
            "event 'exact': a trigger that tests what changes smoothly for equality",
        ),
    ],
)
def test_refusals_name_the_element(tmp_path, part, message):
    with pytest.raises(odeml.ModelError, match=message):
        odeml.load(sbml(tmp_path, *DECAY, part))


def with_package(folder, package, required, old="", new=""):
    """Write the decay with a package declared under the prefix `p`, and with `old` replaced by `new`."""
    path = sbml(folder, *DECAY)
    declared = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}" p:required="{required}" level='
    text = path.read_text().replace("level=", declared, 1)
    assert old in text
    path.write_text(text.replace(old, new, 1))
    return path


@pytest.mark.parametrize(
    "declaration",
    [
        *((f"{name}/version1", "true") for name in ("comp", "distrib", "multi", "qual", "spatial", "arrays", "new")),
        ("fbc/version2", "false"),
        ("fbc/version2", "false", "<species ", '<species p:charge="1" '),
        ("comp/version1", "true", "</model>", "<p:listOfSubmodels/></model>"),
        ("fbc/version2", "false", "</model>", "<p:listOfObjectives/></model>"),
        ("comp/version1", "true", "</model>", '<p:listOfPorts><p:port p:id="a" p:idRef="k"/></p:listOfPorts></model>'),
        ("comp/version1", "true", '<model id="m">', '<model id="m"><annotation><p:submodel/></annotation>'),
        ("new/version1", "false", "</model>", "<p:remark/></model>"),
    ],
    ids=" ".join,
)
def test_an_idle_package_changes_nothing(tmp_path, declaration):
    plain = odeml.load(sbml(tmp_path, *DECAY)).text
    assert odeml.load(with_package(tmp_path, *declaration)).text == plain


SUBMODEL = '<p:listOfSubmodels><p:submodel p:id="part" p:modelRef="other"/></p:listOfSubmodels></model>'
DRAW = '<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/poisson"/><ci>k</ci></apply>'


@pytest.mark.parametrize(
    ("declaration", "message"),
    [
        (("comp/version1", "true", "</model>", SUBMODEL), "submodel: the package 'comp'"),
        (("comp/version1", "false", "</model>", SUBMODEL), "submodel: the package 'comp'"),
        (("fbc/version2", "false", "<reaction ", '<reaction p:upperFluxBound="k" '), "Bound: the package 'fbc'"),
        (("distrib/version1", "true", "<ci> k </ci>", DRAW), "poisson: the package 'distrib'"),
        (("new/version1", "true", "</model>", "<p:force/></model>"), "force: the package 'new'"),
    ],
)
def test_a_package_that_changes_the_mathematics_is_refused(tmp_path, declaration, message):
    with pytest.raises(odeml.ModelError, match=rf"model.xml:\d+: \w*{message} is not supported"):
        odeml.load(with_package(tmp_path, *declaration))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><sbml>&d;</sbml>', "DOCTYPE"),
        ("<a>" * 5000 + "</a>" * 5000, "nested more than"),
        ("<sbml><model></sbml>", "xml:1: this is not well-formed"),
        ("<html/>", "not valid SBML"),
    ],
    ids=["entities", "depth", "broken", "foreign"],
)
def test_xml_that_is_no_model(tmp_path, text, message):
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(odeml.ModelError, match=message):
        odeml.load(tmp_path / "model.xml")


def test_functions_cannot_grow_without_limit(tmp_path):
    doubling = (function(f"f{k}", f"lambda(x, f{k - 1}(x) / f{k - 1}(x))") for k in range(1, 60))
    path = sbml(tmp_path, *DECAY, function("f0", "lambda(x, x)"), *doubling, initial("A", "f59(k)"))
    with pytest.raises(odeml.ModelError, match="more than 50,000 terms"):
        odeml.load(path)


def test_a_name_stays_a_comment(tmp_path):
    path = sbml(tmp_path, *DECAY, parameter("other", 1, name="x&#10;param evil&#x2028;param worse"))
    assert odeml.load(path).parameter_names == ["k"]


def test_without_the_extra(tmp_path, monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    status, _, err = cli("check", sbml(tmp_path, *DECAY))
    assert status == 2 and 'pip install ".[sbml]"' in err
