"""Imports the files of a `store/` folder, and the packages that are named, and finds the modules in them."""

import asyncio
import importlib
import importlib.util
import inspect
import logging
import pkgutil
import re
import types
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib import machinery
from pathlib import Path

from aifu_server.authoring import declaration_of
from aifu_server.engine.loading.callables import restore_wrapped
from aifu_server.engine.loading.inspection import InvalidModule, inspect_module
from aifu_server.engine.loading.package import PACKAGE, mount, source_of
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.logs import importing_modules
from aifu_server.model.errors import Misconfigured
from aifu_server.model.names import fold, quote

# Captures the text after `@aim` and the name that is defined. It is a pattern because the file may not parse.
_MARKED = re.compile(r"^@(?:\w+\.)*aim\b(.*?)^(?:async +)?(?:def|class) +(\w+)", re.MULTILINE | re.DOTALL)

log = logging.getLogger("aifu.store")


class LoadFailed(Exception):
    """Says why a worker cannot load its module, in words that a client may see."""


@dataclass(frozen=True)
class Origin:
    """Says where a module's code is, so that another process can load it."""

    folder: Path
    module: str
    """The name under which its file is imported."""
    where: str
    """Its file, as messages name it."""
    attribute: str
    outline: tuple[object, ...]
    """The ports of the code that the server loaded. A worker compares them, since the file may have been edited."""

    def load(self) -> ModuleSpec:
        """Imports the module in this process, or raises `LoadFailed`."""
        mount(self.folder)
        where = self.where
        try:
            code = getattr(_import(self.module), self.attribute)
            spec = inspect_module(restore_wrapped(code, self.attribute), self.attribute)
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

    folder: Path
    found: dict[str, tuple[ModuleSpec, Origin]] = field(default_factory=dict)
    """The modules that loaded, by folded name."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each other module did not load, by folded name, in words that a client may see."""
    extras: set[str] = field(default_factory=set)
    """The extras of aifu that are not installed, but that some example needs."""


def load_store(folder: Path, imports: Sequence[str] = (), only: str | None = None) -> Store:
    """Imports every file of the folder, or `only` what has that name, and then `imports`.

    A file or module that is broken is logged and left out. A name that does not exist raises `Misconfigured`.
    """
    if asyncio._get_running_loop():  # the files may run a loop of their own
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(load_store, folder, imports, only).result()
    store = Store(folder)
    mount(folder)
    if only is None:
        _search(store, PACKAGE, [str(folder)])
    else:
        _load_named(store, only)
        if not store.found:
            why = next(iter(store.left_out.values()), "Mark a function with @aim.")
            raise Misconfigured(f"{quote(only)} has no module to serve. {why}")
    for name in imports:
        _load_named(store, name)
    return store


def _import(name: str) -> types.ModuleType:
    with importing_modules(name.partition(".")[0]):
        return importlib.import_module(name)


def _load_named(store: Store, name: str) -> None:
    """Loads a file or a package of the store, or else an installed one."""
    top, *rest = name.split(".")
    own = _find_in(str(store.folder), top)
    installed = importlib.util.find_spec(top) if top.isidentifier() else None
    # As in Python, a folder without __init__.py does not hide an installed package.
    own = None if own and not own.origin and installed and installed.origin else own
    spec = own or installed
    for part in rest:  # by hand, since `find_spec` would import the parents
        places = list(spec.submodule_search_locations or ()) if spec else []
        spec = next(filter(None, (_find_in(place, part) for place in places)), None)
    if spec is None:
        raise Misconfigured(
            f"Nothing called {quote(name)} can be imported, from {store.folder} or from the installed packages. "
            "Name it as an import statement does, such as acme.nlp."
        )
    name = f"{PACKAGE}.{name}" if own else name
    if not spec.origin or _load_file(store, name, Path(spec.origin)):
        _search(store, name, list(spec.submodule_search_locations or ()))


def _find_in(folder: str, name: str) -> machinery.ModuleSpec | None:
    finder = pkgutil.get_importer(folder)
    return finder.find_spec(name) if finder and name and "/" not in name else None


def _search(store: Store, package: str, folders: Iterable[str]) -> None:
    for path in sorted(path for folder in folders for path in Path(folder).glob("[!_.]*.[pP][yY]")):
        _load_file(store, f"{package}.{path.stem}", path)


def _load_file(store: Store, name: str, path: Path) -> bool:
    """Adds the file's modules to the store. Returns False if it cannot be imported."""
    where = path.relative_to(store.folder.parent).as_posix() if name.startswith(f"{PACKAGE}.") else name
    try:
        loaded = _import(name)
    except ImportError as error:
        extra = re.fullmatch(r"aifu\[(\w+)\]", error.name or "")
        store.extras.update(extra.groups() if extra else ())
        log.log(logging.DEBUG if extra else logging.WARNING, "%s is left out: %s", where, error)
        _leave_out(store, path, where, _explain(error))
    except (Exception, SystemExit) as error:
        log.error("%s is left out, because importing it failed", where, exc_info=_trimmed(error, path.parent))
        _leave_out(store, path, where, _explain(error))
    else:
        _collect(store, loaded, name, where)
        return True
    return False


def _trimmed(error: BaseException, folder: Path) -> BaseException:
    """Returns the error with its traceback starting in the author's own code, not in Python's importer."""
    trace = error.__traceback__
    while trace and not Path(trace.tb_frame.f_code.co_filename).is_relative_to(folder):
        trace = trace.tb_next
    return error.with_traceback(trace)


def _collect(store: Store, loaded: types.ModuleType, module: str, where: str) -> None:
    for attribute, code in list(vars(loaded).items()):
        declaration = declaration_of(restore_wrapped(code, attribute))
        if declaration is None:
            continue
        try:
            spec = inspect_module(code, attribute)
        except InvalidModule as error:
            log.error("%s: %s is left out. %s", where, attribute, error)
            store.left_out[fold(str(declaration.name or attribute))] = f"Its code in {where} is wrong. {error}"
            continue
        name = spec.signature.name
        here = Origin(store.folder, module, where, attribute, _outline(spec))
        first, origin = store.found.setdefault(fold(name), (spec, here))
        if inspect.unwrap(first.code) is not inspect.unwrap(code):
            log.error(
                "%s: %s is left out, because %s already has a module of that name. Rename one.",
                *(where, name, origin.where),
            )


def _leave_out(store: Store, path: Path, where: str, why: str) -> None:
    """Reads the names of the modules off the source, so that whoever asks for one learns why it is missing."""
    try:
        source = source_of(path)
    except OSError:
        return
    for arguments, defined in _MARKED.findall(source if isinstance(source, str) else source.decode("latin-1")):
        named = re.search(r"""\bname *= *["'](.+?)["']""", arguments)
        store.left_out[fold(named[1] if named else defined)] = f"It is in {where}, which did not load. {why}"
