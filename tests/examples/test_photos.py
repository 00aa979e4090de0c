"""The classifier on its real model, through a real server."""

import io
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Server, ok
from PIL import Image

pytestmark = pytest.mark.models


def test_photographs_get_their_own_labels_in_a_batch_and_a_bad_one_fails_alone(tmp_path):
    from matplotlib.cbook import get_sample_data

    portrait = Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False))
    exif = Image.Exif()
    exif[0x0112] = 6
    portrait.transpose(Image.Transpose.ROTATE_90).save(sideways := io.BytesIO(), "JPEG", exif=exif, quality=95)
    Image.new("LA", (40, 30)).save(blank := io.BytesIO(), "PNG")
    with Server(tmp_path, samples=None) as server, ThreadPoolExecutor(5) as pool:
        server.start().http.timeout = 900  # the first call may download the model

        def label(photo):
            return server.http.post("/aifu/v1/run/label-photo?input.Top=5", content=photo)

        *good, bad = pool.map(label, [sideways.getvalue(), blank.getvalue()] * 2 + [b"no photograph"])
    person, nothing, person_again, _ = ([each["name"] for each in ok(answer).json()] for answer in good)
    assert person == person_again and len(person) == 5
    assert "military uniform" in person and "military uniform" not in nothing
    assert "no image" in ok(bad, 422).json()["detail"]
