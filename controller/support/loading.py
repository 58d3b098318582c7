"""Loads a class that a settings file names. That runs the user's code, so nothing else may choose the name."""

import importlib
import importlib.util
import re
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType

from controller.support.errors import BadInput, suggest

CLASS_NAME = re.compile(r"[^\W\d]\w*(?:\.[^\W\d]\w*)*:[^\W\d]\w*")


def load_class(text: str, folder: Path) -> type:
    """`text` is `module:Class`. The module is sought in `folder` first, and then among those installed."""
    if not CLASS_NAME.fullmatch(text) or ".py:" in text:
        raise BadInput(f'{text!r:.70} names no class; write "module:Class", such as "mine:Pi" for a class in mine.py')
    name, _, class_name = text.partition(":")
    try:
        module = _module(name, folder.resolve())
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise BadInput(f"there is no module {name}; put {name}.py in {folder.resolve()}, or install it") from None
        raise BadInput(f"{name} cannot be loaded: {described(error)}; mend that") from None
    if not isinstance(found := getattr(module, class_name, None), type):
        own = [key for key, it in vars(module).items() if isinstance(it, type) and it.__module__ == module.__name__]
        raise BadInput(f"{name} has no class {class_name}; {suggest(class_name, own)}")
    return found


def _module(name: str, folder: Path) -> ModuleType:
    stem = folder.joinpath(*name.split("."))
    path = next((it for it in (stem.with_suffix(".py"), stem / "__init__.py") if it.is_file()), None)
    if path is None:
        return importlib.import_module(name)
    # Two folders may each have a law.py, and a notebook's user may have edited it since.
    own_name = f"{stem.name}_{zlib.crc32(bytes(path) + path.read_bytes()):08x}"
    if own_name not in sys.modules:
        spec = importlib.util.spec_from_file_location(own_name, path)
        assert spec is not None
        module = importlib.util.module_from_spec(spec)
        sys.modules[own_name] = module
        sys.path.append(str(folder))  # for the modules beside it
        known = set(sys.modules)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))  # a cached copy could be a second too old
        except BaseException:
            del sys.modules[own_name]
            raise
        finally:
            sys.path.remove(str(folder))
            _forget_those_in(folder, sys.modules.keys() - known)
    return sys.modules[own_name]


def _forget_those_in(folder: Path, names: set[str]) -> None:
    """So that a class in another folder gets its own helper.py, and not this one's."""
    for name in names:
        stem, file = folder / name.partition(".")[0], Path(getattr(sys.modules[name], "__file__", None) or "")
        if file == stem.with_suffix(".py") or file.is_relative_to(stem):
            del sys.modules[name]


def described(error: BaseException) -> str:
    """With the last place in the user's own code."""
    ours = str(Path(__file__).parent.parent), sys.prefix, sys.base_prefix, "<"
    frames = [it for it in traceback.extract_tb(error.__traceback__) if not it.filename.startswith(ours)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{traceback.format_exception_only(error)[-1].strip():.200}{place}" + (
        f" (line {error.lineno})" if isinstance(error, SyntaxError) else ""
    )
