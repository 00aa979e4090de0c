"""Converts Pillow's images. It is imported only for a module that has one in an annotation."""

import io
import warnings
from typing import Any

from PIL import Image, ImageOps, UnidentifiedImageError

from aifu_server.engine.loading.bindings.hints import Unsupported
from aifu_server.engine.loading.bindings.parts import Part
from aifu_server.engine.loading.native import copy_image
from aifu_server.model.datatypes.layouts import BYTES
from aifu_server.model.datatypes.walk import Fault, chain, expected

_NEVER_READ = {"EPS"}
"""Pillow would run Ghostscript on a client's file."""
_WRITABLE_MODES = {"PNG": ("1", "L", "LA", "I;16", "I;16B", "P", "RGB", "RGBA"), "JPEG": ("L", "RGB", "CMYK")}

# Images of that size are refused below, before they are decoded.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def image_part(media: str | None, output: bool) -> Part:
    Image.init()
    wanted = (media or "image/png").partition(";")[0].strip().lower()
    written = next((name for name, each in Image.MIME.items() if each == wanted and name in Image.SAVE), None)
    if output and written is None:
        raise Unsupported(f"Pillow cannot write {media!r}")

    def write(image: Image.Image) -> bytes:
        if image.mode not in _WRITABLE_MODES.get(written or "", (image.mode,)):
            if image.mode.startswith(("F", "I")):  # converting would clip its values to 255
                raise Fault(f'{written} cannot hold the mode {image.mode}; convert it, or name media="image/tiff"')
            image = image.convert("RGBA" if written == "PNG" and image.mode in ("PA", "RGBa") else "RGB")
        try:
            image.save(data := io.BytesIO(), written or "PNG")
        except (OSError, ValueError, SystemError) as error:
            raise Fault(f"Pillow cannot write it as {written} ({error})") from None
        return data.getvalue()

    keep = chain(_checked, copy_image)
    return Part(BYTES, _decode, chain(_checked, write), keep=keep, media="image/png" if output else None)


def _checked(value: Any) -> Image.Image:
    if not isinstance(value, Image.Image):
        raise expected("an Image", value)
    return value


def _decode(data: bytes) -> Image.Image:
    most = Image.MAX_IMAGE_PIXELS
    too_large = Fault(f"the image has more than {most} pixels (PIL.Image.MAX_IMAGE_PIXELS)")
    try:
        image = Image.open(io.BytesIO(data), formats=[name for name in Image.ID if name not in _NEVER_READ])
        if most is None or image.width * image.height <= most:
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            return image
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        pass
    except UnidentifiedImageError:
        raise Fault("it is no image that Pillow can read, such as a JPEG or a PNG") from None
    except Exception:  # the decoders raise many kinds
        raise Fault("the image is damaged or cut short") from None
    raise too_large
