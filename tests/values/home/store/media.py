import datetime
import hashlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from pydantic import BaseModel, Field, SecretStr

from aifu_server import PortType, aim


@aim
def transpose(array: np.ndarray) -> np.ndarray:
    return array.T


@aim
def centre(points: Annotated[np.ndarray, PortType(dtype="float32", shape=(None, 3))]) -> str:
    return f"{points.dtype} {points.shape}"


@aim
def double(vector: NDArray[np.float32]) -> NDArray[np.float32]:
    return vector * 2


@aim
def halves(vector: NDArray[np.float16]) -> NDArray[np.float16]:
    return vector / 2


@aim
def size(photo: Image.Image) -> str:
    return f"{photo.width}x{photo.height}"


@aim
async def shrink(photo: Image.Image) -> Annotated[Image.Image, PortType(media="image/jpeg")]:
    return photo.convert("RGBA").reduce(2)


@aim
def as_jpeg(photo: Image.Image) -> Annotated[Image.Image, PortType(media="image/jpeg")]:
    return photo


@aim
def weigh(file: Path, unit: str = "bytes") -> str:
    with file.open("rb") as opened:
        return f"{file.stat().st_size} {unit} {file.suffix} {hashlib.file_digest(opened, 'md5').hexdigest()}"


@aim
def rename(file: Path) -> Path:
    return file.rename(file.with_suffix(".out"))


@aim
def suffixes(files: list[Path]) -> list[str]:
    return [f"{each.stat().st_size}{each.suffix}" for each in files]


@aim
def both(file: Path) -> list[Path]:
    return [file, file]


@aim
def pages(file: Path, count: int) -> Iterator[Path]:
    for number in range(count):
        file.write_bytes(bytes([number]) * 300_000)
        yield file


@aim
def existing(path: str) -> Path:
    return Path(path)


@aim
def stall(file: Path, until: str) -> int:
    import time

    while not Path(until).exists():
        time.sleep(0.01)
    return file.stat().st_size


@aim
def length(data: bytes) -> int:
    return len(data)


@aim
def tagged(tags: list[str], numbers: list[int] | None = None) -> str:
    return f"{tags} {numbers}"


@aim
def greet(name: str = "world") -> str:
    return f"hello {name}"


@aim
def repeat(
    text: Annotated[str, Field(description="What to say.", max_length=9)],
    times: int = Field(default=2, le=5),
    case: Literal["upper", "lower"] = "lower",
) -> str:
    """Repeats a text.

    Args:
        case: In which case,
            of the two.
    """
    return getattr(text, case)() * times


@dataclass
class Order:
    day: datetime.date
    price: Decimal = Decimal("1.50")
    wait: datetime.timedelta = datetime.timedelta(hours=1)
    id: uuid.UUID = field(default_factory=uuid.uuid4)
    note: bytes = b"none"


@aim
def postpone(order: Order) -> Order:
    order.day += datetime.timedelta(1)
    return order


class Memory(BaseModel):
    word: SecretStr
    turns: int = Field(default=0, serialization_alias="Turns")


@aim(outputs=("Said", "Memory"))
def remember(word: str, memory: Memory | None = None) -> tuple[str, Memory]:
    said = f"{memory.word.get_secret_value()} {memory.turns}" if memory else "nothing"
    return said, Memory(word=word, turns=memory.turns + 1 if memory else 1)
