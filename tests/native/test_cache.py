"""Cached machine code is used only if it was made from these sources, for this machine, by this user."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from odeml.native import keys, target
from odeml.native.library import UNITS
from odeml.runtime import cache
from tests.support import ROOT

posix_only = pytest.mark.skipif(os.name != "posix", reason="on Windows the folders lie in the user's profile")

# Asks Python itself which modules compiling each unit imports.
LIST_IMPORTS = """
import importlib, json, sys
import odeml
found = {}
before = set(sys.modules)
for entry in sys.argv[1:]:
    importlib.import_module("odeml.native.build")
    importlib.import_module("odeml.native.optimise")
    importlib.import_module(entry)
    modules = [sys.modules.pop(name) for name in set(sys.modules) - before if name.startswith("odeml.")]
    found[entry] = [module.__name__ for module in modules if not hasattr(module, "__path__")]
print(json.dumps(found))
"""


def all_keys():
    return {entry: keys.key_of(entry) for entry in UNITS.values()}


def test_a_key_changes_with_each_source_of_its_unit_and_with_no_other(tmp_path, monkeypatch):
    command = [sys.executable, "-c", LIST_IMPORTS, *UNITS.values()]
    imported = json.loads(subprocess.run(command, capture_output=True, cwd=ROOT, check=True).stdout)
    assert "odeml.native.machine" in imported[UNITS["explicit"]]
    original = all_keys()
    shutil.copytree(ROOT / "odeml" / "native", tmp_path / "odeml" / "native")
    monkeypatch.setattr(keys, "_ROOT", tmp_path)
    assert all_keys() == original
    for file in tmp_path.rglob("*.py"):
        module = ".".join(file.relative_to(tmp_path).with_suffix("").parts)
        source = file.read_bytes()
        file.write_bytes(source + b"changed = True\n")
        changed = {entry for entry, key in all_keys().items() if key != original[entry]}
        file.write_bytes(source)
        assert changed == {entry for entry, modules in imported.items() if module in modules}, module


class OtherFeatures:
    def flatten(self):
        return "+other"


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (keys.llvmlite, "__version__", "0.0"),
        (keys.llvm, "llvm_version_info", (1, 0, 0)),
        (target.llvm, "get_process_triple", lambda: "other"),
        (target.llvm, "get_host_cpu_name", lambda: "other"),
        (target.llvm, "get_host_cpu_features", OtherFeatures),
    ],
)
def test_every_key_changes_with_llvm_and_with_the_processor(owner, name, value, monkeypatch):
    original = all_keys()
    monkeypatch.setattr(owner, name, value)
    assert set(all_keys().values()).isdisjoint(original.values())


@pytest.fixture(params=["the user's cache", "no writable home"])
def stored(request, tmp_path, monkeypatch):
    """Stores some code, and gives its file."""
    if request.param == "no writable home":
        (tmp_path / "home").write_text("not a folder, so nothing can be written below it")
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: tmp_path / "home" / "odeml")
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path))
    cache.store("a.bin", b"code")
    assert cache.read("a.bin") == b"code"
    (file,) = tmp_path.rglob("a.bin")
    return file


def test_damaged_or_renamed_code_is_not_used(stored):
    shutil.copy(stored, stored.with_name("b.bin"))
    assert cache.read("b.bin") is None
    stored.write_bytes(stored.read_bytes()[:-1])
    assert cache.read("a.bin") is None


@posix_only
@pytest.mark.parametrize("mode", [0o775, 0o757])
@pytest.mark.parametrize("part", ["file", "folder"])
def test_code_that_others_can_write_to_is_not_used_and_is_replaced(stored, part, mode):
    (stored if part == "file" else stored.parent).chmod(mode)
    assert cache.read("a.bin") is None
    cache.store("a.bin", b"new code")
    assert cache.read("a.bin") == b"new code"


@posix_only
def test_code_of_another_user_is_not_used(stored, monkeypatch):
    if os.getuid() == 0:
        os.chown(stored, 12345, -1)
    else:
        monkeypatch.setattr(cache, "_user", lambda: 12345)
    assert cache.read("a.bin") is None
