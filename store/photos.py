"""Names what a photograph shows, with a pretrained classifier that takes its calls in batches."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from aifu_server import Context, aim, shared

from ._extras import require
from ._models import ModelSettings, obtain

require("vision", "filelock", "huggingface_hub", "PIL", "platformdirs", "torch", "transformers")

from PIL import Image, ImageOps  # noqa: E402


class ClassifySettings(ModelSettings):
    """Holds the settings of `classify`."""

    model: str = "microsoft/resnet-50"


@dataclass
class Label:
    """Names one thing that a picture may show."""

    name: str
    probability: float


@aim(outputs="Picture")
def prepare(photo: Image.Image) -> Image.Image:
    """Turns a photograph of any size and kind into a small square picture in RGB."""
    return ImageOps.fit(photo.convert("RGB"), (256, 256))


@aim(outputs="Labels", batch=16)
def classify(
    picture: list[Image.Image], top: list[Annotated[int, Field(ge=1, le=20)] | None], context: Context
) -> list[list[Label]]:
    """Gives a picture's likeliest labels: three, or `top`."""
    settings = ClassifySettings.of(context)
    found = classifier(settings.model, settings.threads)(picture, top_k=20, batch_size=len(picture))
    return [
        [Label(each["label"], each["score"]) for each in labels[: count or 3]]
        for labels, count in zip(found, top, strict=True)
    ]


@shared
def classifier(model: str, threads: int) -> Any:
    import torch
    from transformers import pipeline

    torch.set_num_threads(threads)
    folder = obtain(
        model, files=("config.json", "preprocessor_config.json", "model.safetensors"), ready="model.safetensors"
    )
    return pipeline("image-classification", model=str(folder))
