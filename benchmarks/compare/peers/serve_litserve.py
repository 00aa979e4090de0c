"""LitServe, with the three stages in one worker. Usage: serve_litserve.py PORT"""

import sys

from litserve import LitAPI, LitServer


class Chain(LitAPI):
    def predict(self, x: dict[str, str]) -> str:
        return x["text"].strip().upper()[::-1]


if __name__ == "__main__":
    server = LitServer(Chain(), accelerator="cpu", devices=1, timeout=False)
    server.run("127.0.0.1", int(sys.argv[1]), log_level="error", generate_client_file=False, access_log=False)
