"""Import code that a user has named, and report its failures in one line."""

import importlib
import importlib.util
import inspect
import operator
import sys
import traceback
import zlib
from collections.abc import Callable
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
    # Another module has this name (old/lab.py and new/lab.py), so the file gets a unique one.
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


def import_for(purpose: str, name: str) -> None:
    """Import a user's module. Any failure becomes a one-line ValueError that names `purpose`."""
    try:
        import_users_module(name)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot import {name} for {purpose}: {cause}") from error


def imported(name: str) -> Any:
    """Import the object `module:attribute` or `file.py:attribute`, also from the current folder."""
    module_name, _, attribute = name.rpartition(":")
    if not module_name:
        raise ValueError(f"Name {name!r} with its module, as in my_lab:{attribute}")
    module = with_error_context(f"Importing {name!r}", import_users_module)(module_name)
    try:
        return operator.attrgetter(attribute)(module)  # which may be a method: agent.act
    except AttributeError:
        raise ValueError(
            f"Cannot import {name!r}: the module {module_name} has no {attribute!r}"
        ) from None


def with_error_context(
    who: str, function: Callable[..., Any], frame_hint: str = ""
) -> Callable[..., Any]:
    """Wrap a user's function, so that any failure is a one-line ValueError starting with `who`.

    `frame_hint` is appended if the function asked a NumPy array for an attribute that it lacks, as
    happens when the function expects a frame.
    """

    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            has_file = not last.filename.startswith("<")
            place = f" ({last.filename}, line {last.lineno})" if has_file else ""
            expects_frame = isinstance(error, AttributeError) and "ndarray" in str(error)
            hint = frame_hint if expects_frame else ""
            raise ValueError(
                f"{who} failed with {type(error).__name__}: {error}{place}.{hint}"
            ) from error

    return call


def parameters_of(function: Any) -> list[str]:
    """The names of a function's parameters. For a PyTorch module, those of `forward`."""
    return [each.name for each in signature_of(function)]


def signature_of(function: Any) -> list[inspect.Parameter]:
    """The parameters of a function. For a PyTorch module, those of `forward`."""
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return []


def takes_keyword(parameter: inspect.Parameter) -> bool:
    """Whether the parameter can be passed by keyword."""
    return parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)


def accepts(function: Any, *arguments: Any, **keywords: Any) -> bool:
    """Whether the function's signature allows a call with these arguments. It is not called."""
    try:
        inspect.Signature(signature_of(function)).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
