"""LitServe, with both stages on a photograph in each of two workers. Usage: serve_litserve_photo.py PORT"""

import base64
import sys

from litserve import LitAPI, LitServer
from real_work import average, decode


class Photo(LitAPI):
    def predict(self, x: dict[str, str]) -> float:
        return average(decode(base64.b64decode(x["photo"])))


if __name__ == "__main__":
    server = LitServer(Photo(), accelerator="cpu", devices=1, workers_per_device=2, timeout=False)
    server.run("127.0.0.1", int(sys.argv[1]), log_level="error", generate_client_file=False, access_log=False)
