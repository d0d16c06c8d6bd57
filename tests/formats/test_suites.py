"""The public test suites of SBML and PEtab, and the published problems."""

import io
import re
import zipfile

import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml

import odeml
from odeml.formats.formula import Printer
from odeml.formats.petab.formulas import read_formula
from tests.support import shared

# Where the listed value is not that of the problem; see docs/sbml-and-petab.md for who confirms these.
CORRECTED = {"Raimundez": -550.0366, "Chen": -130591.753}


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_petab_suite(version):
    paths = sorted(shared(f"petab/suite/{version}").glob("*/_????.yaml"))
    assert len(paths) >= 20
    for path in paths:
        right, score = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text()), odeml.score(path)
        assert score.log_likelihood == pytest.approx(right["llh"], abs=right["tol_llh"]), path
        assert score.chi2 == pytest.approx(right["chi2"], abs=right["tol_chi2"]), path
        assert score.log_prior == pytest.approx(sum(right.get("log_prior", {}).values()), abs=1e-10), path


def test_petab_formulas():
    printer = Printer(str, lambda: "infinity")
    for case in yaml.safe_load(shared("petab/suite/v2/math_tests.yaml").read_text())["cases"]:
        text = printer.number(read_formula(str(case["expression"]), str))
        model = odeml.parse(f"const infinity = inf\nconst a = 2\nconst b = 3\nconst y = {text}\nstate x\nx' = 0")
        assert model.constants["y"] == pytest.approx(6 if case["expected"] == "a * b" else float(case["expected"])), (
            case
        )


def is_right(archive, name, folder):
    """Say whether a case of the SBML suite is right, or give None if it is refused."""
    (path := folder / "case.xml").write_bytes(archive.read(name))
    lines = archive.read(name.replace("sbml-l3v2.xml", "settings.txt")).decode().splitlines()
    settings = {key: re.findall(r"[^\s,]+", value) for key, _, value in (line.partition(":") for line in lines)}
    right = pd.read_csv(io.BytesIO(archive.read(name.replace("sbml-l3v2.xml", "results.csv")))).to_numpy(float)
    model = (document := libsbml.readSBML(str(path))).getModel()
    kinds = {name: own for name in settings["variables"] if document and (own := model.getSpecies(name))}
    try:
        show = [*settings["variables"], *(own.getCompartment() for own in kinds.values())]
        table = odeml.simulate(path, times=right[:, 0], show=show)
    except odeml.OdemlError:
        return None
    for name, own in kinds.items():
        power = (name in settings["amount"]) - own.getHasOnlySubstanceUnits()
        is_point = model.getCompartment(own.getCompartment()).getSpatialDimensionsAsDouble() == 0
        table[name] *= table[own.getCompartment()] ** (0 if is_point else power)
    return np.allclose(
        table[settings["variables"]], right[:, 1:], *(float(settings[k][0]) for k in ("relative", "absolute"))
    )


@pytest.mark.parametrize("every", [12, pytest.param(1, marks=pytest.mark.slow)])
def test_sbml_suite(tmp_path, every):
    with zipfile.ZipFile(shared("sbml/cases.zip")) as archive:
        names = sorted(name for name in archive.namelist() if name.endswith(".xml"))[::every]
        found = {name: is_right(archive, name, tmp_path) for name in names}
    assert [name for name, outcome in found.items() if outcome is False] == []
    assert np.mean([bool(outcome) for name, outcome in found.items() if name.startswith("core")]) >= 0.95


def problem_file(name):
    return next(shared("petab/benchmark").glob(f"{name}*/*.yaml"))


def listed():
    text = shared("petab/README.md").read_text()
    return {name: float(value) for name, value in re.findall(r"\| (\w+) \| (-?[\d.e]+)", text)} | {"Smith": -888198.44}


@pytest.mark.slow
def test_published_likelihoods():
    for name, right in (listed() | CORRECTED).items():
        if name != "Liu":
            assert odeml.score(problem_file(name)).log_likelihood == pytest.approx(right, abs=0.01, rel=1e-5), name


def test_a_condition_wins_over_an_initial_assignment(tmp_path):
    """Liu's listed value is that of a control which has had the virus too."""
    written = odeml.import_problem(problem_file("Liu"), tmp_path)
    table = pd.read_csv(written.data)
    assert odeml.score(written.model, table.assign(u_2=1e9)).log_likelihood == pytest.approx(listed()["Liu"], abs=0.01)
    assert odeml.score(written.model, table).log_likelihood > listed()["Liu"] + 100


@pytest.mark.parametrize("name", ["Boehm", "Brannmark", "Bachmann"])
def test_imported_files_score_as_listed(tmp_path, name):
    written = odeml.import_problem(problem_file(name), tmp_path)
    assert (score := odeml.score(written.model, written.data)) == odeml.score(problem_file(name))
    assert score.log_likelihood == pytest.approx(listed()[name], abs=0.01)
