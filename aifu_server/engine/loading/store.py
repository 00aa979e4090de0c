"""Imports the files of a `store/` folder and finds the modules in them."""

import importlib
import importlib.machinery
import logging
import re
import sys
import types
from dataclasses import dataclass, field
from pathlib import Path

from aifu_server.authoring import declaration_of
from aifu_server.engine.loading.inspection import InvalidModule, inspect_module
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.model.errors import Malformed
from aifu_server.model.names import fold
from aifu_server.model.text import decode_file

# Saved state may hold objects of the store's classes under this name, so it must not change.
PACKAGE = "aifu_store"

# Captures the text after `@aim` and the name that is defined. It is a pattern because the file may not parse.
_MARKED = re.compile(r"^@(?:\w+\.)*aim\b(.*?)^(?:async +)?(?:def|class) +(\w+)", re.MULTILINE | re.DOTALL)

log = logging.getLogger("aifu.store")


class LoadFailed(Exception):
    """Says why a worker cannot load its module, in words that a client may see."""


@dataclass(frozen=True)
class Origin:
    """Says where a module's code is, so that another process can load it."""

    folder: Path
    file: str
    attribute: str
    outline: tuple[object, ...]
    """The ports of the code that the server loaded. A worker compares them, since the file may have been edited."""

    def load(self) -> ModuleSpec:
        """Imports the module in this process, or raises `LoadFailed`."""
        _mount(self.folder)
        where = f"store/{self.file}.py"
        try:
            spec = inspect_module(getattr(importlib.import_module(f"{PACKAGE}.{self.file}"), self.attribute))
        except (Exception, SystemExit) as error:
            log.exception("A worker cannot load %s", where)
            raise LoadFailed(f"Its worker cannot load {where}. {_explain(error)}") from None
        if _outline(spec) != self.outline:
            raise LoadFailed(f"Its ports in {where} have changed since the server started. Restart the server.")
        return spec


def _outline(spec: ModuleSpec) -> tuple[object, ...]:
    """Returns the parts of a spec on which the server and a worker must agree."""
    signature = spec.signature
    inputs, outputs = (
        tuple((port.name, port.type.text, port.stream) for port in ports)
        for ports in (signature.inputs, signature.outputs)
    )
    return inputs, outputs, spec.is_class, spec.batched


def _explain(error: BaseException) -> str:
    if isinstance(error, ImportError):
        return str(error).partition(" (/")[0].rstrip(".") + "."  # Python's own message may hold a path of this machine
    if isinstance(error, SyntaxError) and error.filename:
        return f"There is a syntax error in {Path(error.filename).name}, line {error.lineno}."
    return f"Importing it raised {type(error).__name__}; the server's log has the details."


@dataclass
class Store:
    """Lists the modules of one `store/` folder."""

    found: dict[str, tuple[ModuleSpec, Origin]] = field(default_factory=dict)
    """The modules that loaded, by folded name."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each other module did not load, by folded name, in words that a client may see."""
    extras: set[str] = field(default_factory=set)
    """The extras of aifu that are not installed, but that some example needs."""


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> types.CodeType:
        # No bytecode cache: it misses an edit made within the same second.
        return compile(_source(Path(self.path)), self.path, "exec", dont_inherit=True)


def _source(path: Path) -> str | bytes:
    data = path.read_bytes()
    try:
        return decode_file(data)
    except Malformed:
        return data  # it may declare its own encoding, which the compiler knows how to read


def _mount(folder: Path) -> None:
    """Makes the folder importable, both as a package (`from . import x`) and by plain names (`import x`)."""
    previous = sys.modules.get(PACKAGE)
    for entry in getattr(previous, "__path__", ()):
        if entry in sys.path:
            sys.path.remove(entry)
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
        del sys.modules[name]
    package = types.ModuleType(PACKAGE)
    package.__path__ = [str(folder)]
    sys.modules[PACKAGE] = package
    sys.path.append(str(folder))  # last, so that a file named like a library does not hide it
    sys.path_importer_cache[str(folder)] = importlib.machinery.FileFinder(
        str(folder),
        (importlib.machinery.ExtensionFileLoader, importlib.machinery.EXTENSION_SUFFIXES),
        (_Loader, [".py", ".PY"]),
    )


def load_store(folder: Path) -> Store:
    """Imports every file of the folder. A file or module that is broken is logged and left out."""
    store = Store()
    _mount(folder)
    for path in sorted(folder.glob("*.[pP][yY]")):
        if path.name.startswith(("_", ".")):
            continue
        try:
            loaded = importlib.import_module(f"{PACKAGE}.{path.stem}")
        except ImportError as error:
            extra = re.fullmatch(r"aifu\[(\w+)\]", error.name or "")
            store.extras.update(extra.groups() if extra else ())
            log.log(logging.DEBUG if extra else logging.WARNING, "store/%s is left out: %s", path.name, error)
            _leave_out(store, path, _explain(error))
        except (Exception, SystemExit) as error:
            log.error("store/%s is left out, because importing it failed", path.name, exc_info=_trimmed(error, folder))
            _leave_out(store, path, _explain(error))
        else:
            _collect(store, loaded, path)
    return store


def _trimmed(error: BaseException, folder: Path) -> BaseException:
    """Returns the error with its traceback starting in the author's own code, not in Python's importer."""
    trace = error.__traceback__
    while trace and not Path(trace.tb_frame.f_code.co_filename).is_relative_to(folder):
        trace = trace.tb_next
    return error.with_traceback(trace)


def _collect(store: Store, loaded: types.ModuleType, path: Path) -> None:
    for attribute, code in list(vars(loaded).items()):
        declaration = declaration_of(code)
        if declaration is None:
            continue
        try:
            spec = inspect_module(code)
        except InvalidModule as error:
            log.error("store/%s: %s is left out. %s", path.name, attribute, error)
            store.left_out[fold(str(declaration.name or attribute))] = (
                f"Its code in store/{path.name} is wrong. {error}"
            )
            continue
        name = spec.signature.name
        here = Origin(path.parent, path.stem, attribute, _outline(spec))
        first, origin = store.found.setdefault(fold(name), (spec, here))
        if _definition(first.code) != _definition(code):
            log.error(
                "store/%s: %s is left out, because store/%s.py already has a module of that name. Rename one.",
                *(path.name, name, origin.file),
            )


def _definition(code: object) -> tuple[str, str]:
    """Returns where code is defined, which is the same however another file imported it."""
    return getattr(code, "__module__", "").removeprefix(f"{PACKAGE}."), getattr(code, "__qualname__", "")


def _leave_out(store: Store, path: Path, why: str) -> None:
    """Reads the names of the modules off the source, so that whoever asks for one learns why it is missing."""
    try:
        source = _source(path)
    except OSError:
        return
    for arguments, defined in _MARKED.findall(source if isinstance(source, str) else source.decode("latin-1")):
        named = re.search(r"""\bname *= *["'](.+?)["']""", arguments)
        store.left_out[fold(named[1] if named else defined)] = f"It is in store/{path.name}, which did not load. {why}"
