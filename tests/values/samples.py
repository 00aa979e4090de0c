"""What the tests of values share."""

import hashlib
import io
import os
import random
from pathlib import Path

import numpy as np

HOME = Path(__file__).parent / "home"
SETTINGS = "[limits]\nmessage_bytes = 1_000_000\nfile_bytes = 4_000_000\n"
NPY = {"Content-Type": "application/x-npy"}
FILM = random.Random(0).randbytes(2_500_000)
"""It is too large for memory under `SETTINGS`, and takes several of the journal's chunks."""


def weight(data, suffix, unit="bytes"):
    return f"{len(data)} {unit} {suffix} {hashlib.md5(data).hexdigest()}"


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def saved(image, kind, **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def files_of(server):
    """The server removes folders meanwhile, which `os.walk` passes over and a recursive `glob` does not."""
    tops = server.home.glob("data/aifu-files-*")
    return [Path(folder, name) for top in tops for folder, _, names in os.walk(top) for name in names]
