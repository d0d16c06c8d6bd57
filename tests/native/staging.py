"""A copy of as much of odeml as compiling takes, in which a test can replace the stages."""

import shutil

from tests.support import ROOT


def staged_package(folder, **sources):
    """Give the copy's folder. Each keyword is a module of `native`, with the source that replaces it."""
    package = folder / "odeml"
    for part in "native", "runtime":
        shutil.copytree(ROOT / "odeml" / part, package / part, ignore=shutil.ignore_patterns("built"))
    for file in "__init__.py", "errors.py":
        shutil.copy(ROOT / "odeml" / file, package)
    for module, source in sources.items():
        (package / "native" / f"{module}.py").write_text(source)
    return package
