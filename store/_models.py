"""Finds a model by its name on Hugging Face or in a folder, and keeps what is made from it in the user's cache."""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, PositiveInt, ValidationError

from aifu_server import Context
from aifu_server.model.errors import Misconfigured

logger = logging.getLogger("aifu.models")


class ModelSettings(BaseModel):
    """Holds the `[modules.NAME.settings]` of a module that runs a model."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    model: str
    # More threads than free cores make these libraries slower, and the server needs a core too.
    threads: PositiveInt = max(1, min(4, (os.cpu_count() or 1) // 2))

    @classmethod
    def of(cls, context: Context) -> Self:
        try:
            return cls.model_validate(dict(context.settings))
        except ValidationError as error:
            faults = "; ".join(
                f"{fault['loc'][0]}: {'no such setting' if fault['type'] == 'extra_forbidden' else fault['msg']}"
                for fault in error.errors()
            )
            known = ", ".join(cls.model_fields)
            raise Misconfigured(f"Its settings in aifu.toml are wrong ({faults}). It takes: {known}.") from None


def unusable(model: str | Path, why: str) -> Misconfigured:
    """Returns an error that shows clients only `why`. The model may be a server's path, so only the log names it."""
    error = Misconfigured(why)
    error.add_note(f"The model is {model}")
    return error


def obtain(
    model: str,
    *,
    files: Sequence[str],
    ready: str,
    optional: Sequence[str] = (),
    convert: Callable[[Path, Path], None] | None = None,
) -> Path:
    """Returns a folder of the model that holds the file `ready`. Once that exists, the network is not used again.

    Each of `files` is a pattern that the model must have, or several with `|` between them. `optional` ones are taken
    too. `convert(source, target)` is called for a model that lacks `ready`.
    """
    from filelock import FileLock
    from platformdirs import user_cache_path

    folder = _local_folder(model)
    if folder and (folder / ready).is_file():
        return folder
    patterns = "|".join([*files, *optional]).split("|")
    target: Path = user_cache_path("aifu") / "models" / _cache_name(model, folder, patterns)
    # A converted model has other files than its source, and is whole if it exists.
    kept = [ready] if convert else [ready, *files]
    if not _missing(target, kept):
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"):
        if _missing(target, kept):
            source = folder or _download(model, patterns)
            if not folder and (missing := _missing(source, files)):
                raise unusable(
                    model,
                    f"Its model has no {missing.replace('|', ' or ')}. If Hugging Face cannot be reached, its cache "
                    "has only a part of the model: connect once, or set model to a folder that holds all of it.",
                )
            make = partial(_copy, patterns) if (source / ready).is_file() else convert
            if make is None:
                raise unusable(model, f"Its model has no {ready}. Name one that has in the model setting.")
            logger.info("Preparing %s in %s", model, target)
            _create_atomically(target, partial(make, source))
    return target


def _missing(folder: Path, files: Sequence[str]) -> str | None:
    """Returns the first of `files` that the folder lacks."""
    for file in files:
        if not any(found.is_file() for pattern in file.split("|") for found in folder.glob(pattern)):
            return file
    return None


def _local_folder(model: str) -> Path | None:
    folder = Path(model).expanduser().resolve()
    if folder.is_dir():
        return folder
    if re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", model):
        return None
    raise unusable(folder, "Its model's folder does not exist. Set model to a folder, or to a name on Hugging Face.")


def _cache_name(model: str, folder: Path | None, files: Sequence[str]) -> str:
    # A folder whose files were replaced is another model.
    found = sorted(file for pattern in files for file in folder.glob(pattern)) if folder else []
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in found]
    digest = hashlib.sha256(repr((str(folder or model), stamps)).encode()).hexdigest()
    return f"{Path(folder or model).name}-{digest[:12]}"


def _download(model: str, files: Sequence[str]) -> Path:
    """Downloads what matches `files`, one by one, since mirrors may lack the listing that a whole snapshot needs."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import hf_hub_download, list_repo_files, snapshot_download

    logger.info("Downloading %s", model)
    cached = partial(snapshot_download, model, allow_patterns=list(files), local_files_only=True)
    try:
        for name in list_repo_files(model):
            if any(fnmatch(name, pattern) for pattern in files):
                hf_hub_download(model, name)
        return Path(cached())
    except Exception as error:
        with suppress(Exception):  # offline, the library's cache may hold the model, whole or not
            return Path(cached())
        raise unusable(
            model,
            f"It could not get its model from Hugging Face ({type(error).__name__}). "
            "Check the model setting, the network and the free disk space, or set model to a folder that holds it.",
        ) from error


def _copy(patterns: Sequence[str], source: Path, target: Path) -> None:
    for file in {file for pattern in patterns for file in source.glob(pattern)}:
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def _create_atomically(target: Path, fill: Callable[[Path], None]) -> None:
    """Fills a temporary folder and renames it, so that `target` is either complete or absent."""
    draft = Path(f"{target}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        fill(draft)
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        shutil.rmtree(target, ignore_errors=True)
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
