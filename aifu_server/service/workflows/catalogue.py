"""Loads what a home offers to every account: the store's modules and the shared workflows."""

import logging
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from aifu_server.authoring import Reject
from aifu_server.engine.loading.options import options_for
from aifu_server.engine.loading.store import Store, load_store
from aifu_server.home import Home
from aifu_server.model.descriptions import Description, read_description
from aifu_server.model.errors import Misconfigured, NotFound, Refused
from aifu_server.model.graph import Signature
from aifu_server.model.linking import alone, objects_at_ports
from aifu_server.model.names import fold, quote, suggest
from aifu_server.service.workflows.version import DescriptionSource, Finder, Workflow, link_text
from aifu_server.settings import ModuleSettings, Settings

_MOST_CAUSES = 20

log = logging.getLogger("aifu.catalogue")


class Catalogue:
    """Holds the store and the shared workflows, by folded name."""

    def __init__(self, store: Store, texts: Iterable[DescriptionSource], settings: Settings) -> None:
        """A workflow that cannot be linked is logged and left out."""
        self.store = store
        self.texts = {fold(text.name): text for text in texts}
        self._left_out = dict(store.left_out)
        tuned = {fold(name): (name, each) for name, each in settings.modules.items()}
        for key, (name, _) in tuned.items():
            if key not in store.found and key not in store.left_out:
                known = (spec.signature.name for spec, _ in store.found.values())
                log.warning("[modules.%s] has no effect: there is no such module. %s", name, suggest(name, known))
        self.options = {
            key: options_for(spec, tuned[key][1] if key in tuned else ModuleSettings())
            for key, (spec, _) in store.found.items()
        }
        self.workflows = {key: Workflow(alone(spec.signature)) for key, (spec, _) in store.found.items()}
        for key, workflow in list(self.workflows.items()):
            if causes := objects_at_ports(workflow.graph):
                del self.workflows[key]
                self._left_out[key] = causes[0]
        for key, text in self.texts.items():
            try:
                self.workflows[key] = self.link_text(text, self.find, self.names)
            except Refused as error:
                self.workflows.pop(key, None)
                # Where a module did not load, that is the cause to mend first, and the store has logged it.
                cause = next((why for why in store.left_out.values() if why in error.detail), None)
                self._left_out[key] = f"It needs a module that is missing. {cause}" if cause else error.detail
                level = logging.DEBUG if cause else logging.WARNING
                log.log(level, "Workflow %s is left out. %s", text.name, error.detail)
        # A file that calls itself 1MMC-TST-V2.5-I01 is started as MMC-TST-V2.5.
        for key, text in self.texts.items():
            for identity in text.description.identities if key in self.workflows else ():
                self.workflows.setdefault(fold(identity), self.workflows[key])

    @classmethod
    def load(cls, home: Home, settings: Settings) -> "Catalogue":
        home = replace(home, with_examples=not settings.store.imports)
        if (file := home.target_file) and not file.exists():
            raise Misconfigured(f"There is no file {file}.")
        store = load_store(home.store, settings.store.imports, file.stem if file else home.target)
        return cls(store, _read_folder(home.workflows, settings.limits.description_bytes), settings)

    def placements(self) -> dict[str, str]:
        """Returns where each module runs, by its folded name."""
        return {key: options.runs for key, options in self.options.items()}

    def shared(self, name: str) -> Workflow:
        workflow = self.workflows.get(fold(name))
        if workflow is None:
            raise self.missing(name, self.names(None))
        return workflow

    def missing(self, name: str, known: Iterable[str]) -> NotFound:
        if why := self._left_out.get(fold(name)):
            return NotFound(f"Workflow {quote(name)} is not available. {why}")
        return unknown_workflow(name, known)

    def link(self, description: Description) -> Workflow:
        """Links a description as if it were one of the shared ones."""
        text = DescriptionSource(description.name, b"")
        text.description = description
        return self.link_text(text, self.find, self.names)

    def link_text(
        self, text: DescriptionSource, find: Finder, names: Callable[[DescriptionSource], Iterable[str]]
    ) -> Workflow:
        """Links a description, and checks its fixed values against the annotations, which say more than types do."""
        workflow, causes = link_text(text, find, names), []
        for node in workflow.graph.nodes:
            for index, value in node.values.items():
                port = node.signature.inputs[index]
                binding = self.store.found[fold(node.signature.name)][0].input_bindings[index]
                try:
                    if not port.files:
                        binding.to_python(port.from_json(deepcopy(value)))
                except Exception as error:  # a validator is the author's code, and may raise anything
                    why = error if isinstance(error, Reject) else f"Checking it raised {type(error).__name__}."
                    causes.append(f"The value for {quote(f'{node.label}.{port.name}')} does not fit. {why}")
        if causes := causes[:_MOST_CAUSES]:
            raise Refused(f"The workflow {quote(text.name)} cannot be used. {' '.join(causes)}", causes=causes)
        return workflow

    def module(self, name: str) -> Signature | None:
        if found := self.store.found.get(fold(name)):
            return found[0].signature
        if why := self.store.left_out.get(fold(name)):
            raise NotFound(f"Module {quote(name)} is not available. {why}")
        return None

    def find(self, name: str, within: DescriptionSource) -> Signature | DescriptionSource | None:
        """Returns what a name means in a description. A workflow hides the module of its name, except from itself."""
        text = self.texts.get(fold(name))
        if text is not None and (within.uploaded or fold(within.name) != fold(name)):
            return text
        return self.module(name)

    def names(self, within: DescriptionSource | None) -> list[str]:
        modules = [spec.signature.name for spec, _ in self.store.found.values()] if within else []
        return list(dict.fromkeys([*(workflow.name for workflow in self.workflows.values()), *modules]))


def unknown_workflow(name: str, known: Iterable[str]) -> NotFound:
    return NotFound(f"There is no workflow {quote(name)}. {suggest(name, known)} Upload adds one.")


def _read_folder(folder: Path, most_bytes: int) -> list[DescriptionSource]:
    texts: dict[str, DescriptionSource] = {}
    for path in sorted(folder.glob("[!.]*")):
        if path.suffix.lower() not in (".json", ".toml"):
            continue
        try:
            if path.stat().st_size > most_bytes:
                raise Misconfigured("It is larger than [limits] description_bytes.")
            source = path.read_bytes()
            description = read_description(source, file_name=path.name)
            text = DescriptionSource(description.name or path.stem, source)
            text.description = description.renamed(text.name)
            if texts.setdefault(fold(text.name), text) is not text:
                raise Misconfigured(f"An earlier file already has the name {quote(text.name)}.")
        except (OSError, Misconfigured) as error:
            log.warning("workflows/%s is left out. %s", path.name, error)
        else:
            if description.faults:
                log.warning("workflows/%s is defective. `aifu check` lists its faults.", path.name)
    return list(texts.values())
