"""Import a module that a user has named."""

import importlib
import importlib.util
import sys
import zlib
from pathlib import Path
from typing import Any


def import_users_module(name: str) -> Any:
    """Import a module that the user named: `my_lab` in the current folder too, or `my/lab.py`."""
    file = Path(name).absolute() if name.endswith(".py") else None
    folder = str(file.parent if file else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    if file is None:
        return importlib.import_module(name)
    found = importlib.util.find_spec(file.stem)
    if found and found.origin and Path(found.origin).resolve() == file.resolve():
        return importlib.import_module(file.stem)
    # Its name is taken, as by old/lab.py beside new/lab.py, so the file is loaded under another.
    own_name = f"{file.stem}_{zlib.crc32(bytes(file)):x}"
    if own_name not in sys.modules:
        spec = importlib.util.spec_from_file_location(own_name, file)
        assert spec is not None and spec.loader is not None
        sys.modules[own_name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[own_name]
            raise
    return sys.modules[own_name]
