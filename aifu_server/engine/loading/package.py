"""Makes a store's folder importable as one package, whose files are imported once under either of their names."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Sequence
from importlib import machinery
from pathlib import Path

from aifu_server.model.errors import Malformed
from aifu_server.model.text import decode_file

# Saved state may hold objects of the store's classes under this name, so it must not change.
PACKAGE = "aifu_store"
IMPORTABLE = str(Path(__file__).with_name("importable"))
"""The folder in which a fresh process finds `PACKAGE`. The store's own comes next in `sys.path`."""


def source_of(path: Path) -> str | bytes:
    data = path.read_bytes()
    try:
        return decode_file(data)
    except Malformed:
        return data  # it may declare its own encoding, which the compiler knows how to read


class _Loader(machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> types.CodeType:
        # No bytecode cache: it misses an edit made within the same second.
        return compile(source_of(Path(self.path)), self.path, "exec", dont_inherit=True)


class _PlainNames:
    """Answers `import helper` with `aifu_store.helper`, wherever Python would have taken it from the store."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> machinery.ModuleSpec | None:
        top = name.partition(".")[0]
        imported = sys.modules.get(top)  # aifu itself is, and may stand beside a served file
        if imported is not None and imported is not sys.modules.get(f"{PACKAGE}.{top}"):
            return None
        if top == PACKAGE or not (own := machinery.PathFinder.find_spec(top, [str(self._folder)])):
            return None
        first = machinery.PathFinder.find_spec(top)
        if first is None or _place(first) != _place(own) or not importlib.util.find_spec(f"{PACKAGE}.{name}"):
            return None
        return machinery.ModuleSpec(name, self, origin=own.origin)  # type: ignore[arg-type]

    def create_module(self, spec: machinery.ModuleSpec) -> types.ModuleType:
        module = importlib.import_module(f"{PACKAGE}.{spec.name}")
        spec.loader_state = module.__spec__
        return module

    def exec_module(self, module: types.ModuleType) -> None:
        assert module.__spec__ is not None
        module.__spec__ = module.__spec__.loader_state  # Python has just replaced it with the plain name's


def _place(spec: machinery.ModuleSpec) -> Path:
    return Path(spec.origin or next(iter(spec.submodule_search_locations or ()))).resolve()


def mount(folder: Path) -> None:
    """Makes the folder importable, both as a package (`from . import x`) and by plain names (`import x`)."""
    for entry in getattr(sys.modules.get(PACKAGE), "__path__", ()):
        if entry in sys.path:
            sys.path.remove(entry)
    for name, module in list(sys.modules.items()):
        own = sys.modules.get(f"{PACKAGE}.{name}")
        if own is not None and own is module:
            del sys.modules[name]
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
        del sys.modules[name]
    package = importlib.util.module_from_spec(machinery.ModuleSpec(PACKAGE, None, is_package=True))
    package.__path__.append(str(folder))
    sys.modules[PACKAGE] = package
    # Last, so that a file named like a library does not hide it.
    sys.path[:] = [*(entry for entry in sys.path if entry != IMPORTABLE), IMPORTABLE, str(folder)]
    sys.path_importer_cache[str(folder)] = machinery.FileFinder(
        str(folder), (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES), (_Loader, [".py", ".PY"])
    )
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, _PlainNames)]
    sys.meta_path.insert(sys.meta_path.index(machinery.PathFinder), _PlainNames(folder))
