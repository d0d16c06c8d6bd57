"""Code that the package carries is used where it is right, and everywhere else the units are compiled anew."""

import llvmlite.binding as llvm
import pytest

from odeml.native import compiling, keys, library, prebuild, prebuilt
from odeml.native.records import Passes
from odeml.runtime import cache
from tests.native.staging import staged_package

# Stands in for Numba. Its unit gives the number in the file ANSWER, as that is when it is compiled.
FAKE_BUILD = '''
import os, pathlib
import llvmlite.binding as llvm

def portable_code(entry_module):
    return llvm.parse_assembly("""
        define i32 @odeml_entry(ptr %%result, ptr %%exception, ptr %%record) {
            store i64 %s, ptr %%result
            ret i32 0
        }
    """ % pathlib.Path(os.environ["ANSWER"]).read_text()).as_bitcode()
'''
AT_BUILD = 1
AT_FIRST_USE = 2


@pytest.fixture
def built(tmp_path, monkeypatch):
    """Builds a package with one tiny unit, and gives the folder of its code. The cache is empty."""
    package = staged_package(tmp_path, build=FAKE_BUILD)
    monkeypatch.setattr(keys, "_ROOT", package.parent)
    monkeypatch.setattr(compiling, "PROGRAM", package / "native" / "launch.py")
    monkeypatch.setattr(prebuilt, "FOLDER", package / "native" / "built")
    monkeypatch.setattr(prebuild, "UNITS", {"tape": library.UNITS["tape"]})
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(library, "_code", {})
    monkeypatch.setenv("ANSWER", str(tmp_path / "answer"))
    (tmp_path / "answer").write_text(str(AT_BUILD))
    prebuild.prebuild(prebuilt.FOLDER)
    (tmp_path / "answer").write_text(str(AT_FIRST_USE))
    return prebuilt.FOLDER


def answer():
    """Load the unit and run it, as a new process with an empty cache would."""
    library._code.clear()
    for file in next(cache.writable_folders()).glob("*.bin"):
        file.unlink()
    return library.native.__wrapped__("tape")(Passes())


def test_the_machine_of_the_build_compiles_nothing_and_another_processor_needs_no_numba(built, monkeypatch, capsys):
    assert answer() == AT_BUILD
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(keys, "processor", lambda: "other")
    assert answer() == AT_BUILD
    assert "compiling" in capsys.readouterr().err
    assert list(library._code) == ["tape"]


def test_portable_code_serves_later_releases_of_llvm_but_no_earlier_one_and_no_other_platform(built, monkeypatch):
    def is_found():
        return prebuilt.portable_code("tape", library.UNITS["tape"]) is not None

    release = llvm.llvm_version_info[0]
    monkeypatch.setattr(llvm, "llvm_version_info", (release - 1, 0, 0))
    assert not is_found()
    monkeypatch.setattr(llvm, "llvm_version_info", (release + 1, 0, 0))
    assert is_found()
    monkeypatch.setattr(llvm, "get_process_triple", lambda: "other")
    assert not is_found()


def test_damaged_or_unreadable_code_is_compiled_anew(built):
    (machine_file,) = built.glob("*.bin")
    machine_file.write_bytes(machine_file.read_bytes()[:-1])
    (portable_file,) = built.glob("*.bc")
    portable_file.write_bytes(cache.sealed(portable_file.name, b"no bitcode"))
    assert answer() == AT_FIRST_USE


def test_stale_code_is_not_used_and_the_next_build_replaces_it(built, monkeypatch):
    stale = set(built.iterdir())
    with built.with_name("machine.py").open("a") as source:
        source.write("changed = True\n")
    assert answer() == AT_FIRST_USE
    prebuild.prebuild(built)
    fresh = set(built.iterdir())
    assert len(fresh) == 2
    assert fresh.isdisjoint(stale)
    monkeypatch.setattr(compiling, "PROGRAM", "a further build has nothing to compile")
    prebuild.prebuild(built)
    assert set(built.iterdir()) == fresh


@pytest.mark.slow
def test_the_portable_code_of_a_real_unit_is_tied_to_no_processor():
    found = {}
    compiling.compile_units({"tape": library.UNITS["tape"]}, found.__setitem__)
    text = str(llvm.parse_bitcode(found["tape"].portable_code))
    assert "@odeml_entry" in text
    for sign in "target-cpu", "target-features", "@llvm.x86", "@llvm.aarch64":
        assert sign not in text
