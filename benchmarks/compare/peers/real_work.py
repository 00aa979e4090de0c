"""The functions that every server runs in the rows with real work. Run as a script, it writes their samples."""

import io
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from pydantic import BaseModel


class Record(BaseModel):
    id: int
    name: str
    score: float
    tags: list[str]


class Batch(BaseModel):
    records: list[Record]


def decode(photo: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(photo)))


def average(pixels: np.ndarray) -> float:
    return float(pixels.mean())


def rescale(batch: Batch) -> Batch:
    for record in batch.records:
        record.score /= 2
    return batch


def rank(batch: Batch) -> Batch:
    return Batch(records=sorted(batch.records, key=lambda record: -record.score))


def tokens(prompt: str) -> Iterator[str]:
    for number in range(200):
        yield f"{prompt}{number}"


def write_samples(folder: Path) -> None:
    """Writes each work's input, and the result that it has with no server."""
    from matplotlib.cbook import get_sample_data

    Image.open(get_sample_data("grace_hopper.jpg")).resize((1920, 1080)).save(photo := io.BytesIO(), "JPEG", quality=90)
    (folder / "photo").write_bytes(photo.getvalue())
    (folder / "photo.result").write_text(repr(average(decode(photo.getvalue()))))
    records = [Record(id=n, name=f"record {n}", score=n * 37 % 1000 / 8, tags=["a", "b"]) for n in range(1000)]
    (folder / "records").write_text((batch := Batch(records=records)).model_dump_json())
    (folder / "records.result").write_text(rank(rescale(batch)).model_dump_json())


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]))
