"""Reads the examples out of the README and docs/."""

import os
import re
import types
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

ROOT = Path(__file__).parent.parent


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text_of(page), re.DOTALL | re.MULTILINE)


def needs(present, what):
    """Skips a test for want of a program. CI installs them all, so there it fails instead."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def settings_of(model, prefix=""):
    """Each setting, with its default."""
    for name, field in model.model_fields.items():
        inner = [each for each in (field.annotation, *typing.get_args(field.annotation)) if _is_section(each)]
        if not inner:
            yield prefix + (field.alias or name), None if field.is_required() else field.default
        else:
            yield from settings_of(
                inner[0], f"{prefix}{name}.{'NAME.' if typing.get_origin(field.annotation) is dict else ''}"
            )


def _is_section(kind):
    return isinstance(kind, type) and not isinstance(kind, types.GenericAlias) and issubclass(kind, BaseModel)
