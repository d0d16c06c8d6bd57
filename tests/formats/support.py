"""Small SBML and PEtab files, written from a few words."""

import libsbml
import yaml


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def _attributes(usual, own):
    return " ".join(
        f'{key}="{str(value).lower() if isinstance(value, bool) else value}"' for key, value in (usual | own).items()
    )


def compartment(name, /, size=1, **own):
    return "Compartments", f"<compartment {_attributes({'id': name, 'size': size, 'constant': True}, own)}/>"


def species(name, /, place="cell", **own):
    usual = {
        "id": name,
        "compartment": place,
        "hasOnlySubstanceUnits": False,
        "boundaryCondition": False,
        "constant": False,
    }
    return "Species", f"<species {_attributes(usual, own)}/>"


def parameter(name, /, value, **own):
    return "Parameters", f"<parameter {_attributes({'id': name, 'value': value, 'constant': True}, own)}/>"


def function(name, formula):
    return "FunctionDefinitions", f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def initial(name, formula):
    return "InitialAssignments", f'<initialAssignment symbol="{name}">{math(formula)}</initialAssignment>'


def rule(kind, name, formula):
    variable = f'variable="{name}"' if name else ""
    return "Rules", f"<{kind}Rule {variable}>{math(formula)}</{kind}Rule>"


def reaction(name, left, right, formula, local=None):
    def side(title, counts):
        parts = (f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in counts.items())
        return f"<listOf{title}>{''.join(parts)}</listOf{title}>" * bool(counts)

    own = "".join(f'<localParameter id="{key}" value="{value}"/>' for key, value in (local or {}).items())
    law = f"<kineticLaw>{math(formula)}<listOfLocalParameters>{own}</listOfLocalParameters></kineticLaw>"
    return (
        "Reactions",
        f'<reaction id="{name}" reversible="false">{side("Reactants", left)}{side("Products", right)}{law}</reaction>',
    )


def event(name, trigger, assignments, starts_true=True, more=""):
    effects = "".join(f'<eventAssignment variable="{k}">{math(v)}</eventAssignment>' for k, v in assignments.items())
    cause = f'<trigger initialValue="{str(starts_true).lower()}" persistent="true">{math(trigger)}</trigger>{more}'
    body = f"{cause}<listOfEventAssignments>{effects}</listOfEventAssignments>"
    return "Events", f'<event id="{name}" useValuesFromTriggerTime="true">{body}</event>'


def sbml(folder, *parts):
    lists = {kind: "\n".join(text for own, text in parts if own == kind) for kind, _ in parts}
    body = "\n".join(f"<listOf{kind}>\n{text}\n</listOf{kind}>" for kind, text in lists.items())
    head = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
    (path := folder / "model.xml").write_text(f'{head}<model id="m">\n{body}\n</model></sbml>', encoding="utf-8")
    return path


def petab(folder, version, **tables):
    """Write each table from lines whose cells are parted by `|`, beside model.xml."""
    files = {}
    for kind, text in tables.items():
        lines = ("\t".join(cell.strip() for cell in line.split("|")) for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        files[f"{kind}_files"] = [f"{kind}.tsv"]
    if version == 1:
        index = {"parameter_file": files.pop("parameter_files")[0], "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        index = files | {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    (path := folder / "problem.yaml").write_text(yaml.safe_dump({"format_version": version, **index}))
    return path
