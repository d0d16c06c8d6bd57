"""The program that compiles one unit: `python -P launch.py PARENT_ID MODULE FILE`. `compiling.py` runs it."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path


def import_own_package() -> None:
    """Import the odeml that this file belongs to, whichever one the path would find."""
    spec = spec_from_file_location("odeml", Path(__file__).parents[1] / "__init__.py")
    assert spec and spec.loader
    sys.modules["odeml"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["odeml"])


def main(parent_id: str, entry_module: str, file: str) -> None:
    import_own_package()
    from odeml.runtime.children import end_with_parent

    end_with_parent(int(parent_id))
    from odeml.native.build import object_code

    Path(file).write_bytes(object_code(entry_module))


if __name__ == "__main__":
    main(*sys.argv[1:])
