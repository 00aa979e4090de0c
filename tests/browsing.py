"""Values and steps that the console's tests share."""

import base64
import io
import wave

from harness import until

MARKUP = "<img src=x onerror=alert(1)><b>&amp;\"'"
GIF = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7")


def half_a_second_of_sound():
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(8000))
    return file.getvalue()


def choose(field, content, name="chosen.bin"):
    field.set_input_files({"name": name, "mimeType": "application/octet-stream", "buffer": content})


def measure(element, property):
    """Of an image or a player, once it has loaded."""
    return until(lambda: element.evaluate(f"(element) => element.{property} || 0"))


def downloaded(console, within):
    with console.page.expect_download() as saving:
        within.get_by_role("link").click()
    return saving.value.suggested_filename, saving.value.path().read_bytes()


def open_instance(console, instance):
    *_, controller, _, instance_id = instance.path.split("/")
    console.visit("instances")
    console.page.get_by_role("row").filter(has_text=instance_id[:8]).get_by_role("link").click()
    console.sees(instance_id)
    assert console.page.url.endswith(f"#/instances/{controller}/{instance_id}")
