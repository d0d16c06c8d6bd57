"""The program that compiles one unit: `python -P launch.py PARENT_ID MODULE PORTABLE MACHINE`.

It writes the unit's machine code to the file MACHINE. Numba runs only if the file PORTABLE is not there yet.
`compiling.py` starts it.
"""

import gc
import os
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path


def import_own_package() -> None:
    """Import the odeml that this file belongs to, whichever one the path would find."""
    spec = spec_from_file_location("odeml", Path(__file__).parents[1] / "__init__.py")
    assert spec and spec.loader
    sys.modules["odeml"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["odeml"])


def main(parent_id: str, entry_module: str, portable_file: str, machine_file: str) -> None:
    # Numba makes millions of objects, and this process is short-lived.
    gc.disable()
    import_own_package()
    from odeml.runtime.children import end_with_parent

    end_with_parent(int(parent_id))
    portable = Path(portable_file)
    if not portable.exists():
        from odeml.native.build import portable_code

        portable.write_bytes(portable_code(entry_module))
    from odeml.native.optimise import object_code

    Path(machine_file).write_bytes(object_code(portable.read_bytes()))
    # Taking Numba's objects apart would only cost time.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
