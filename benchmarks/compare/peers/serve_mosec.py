"""mosec, on raw bytes. Usage: serve_mosec.py one|three BATCH [mosec's flags]"""

import sys
from typing import Any

from mosec import Server, Worker


class Stage(Worker):
    resp_mime_type = "text/plain"

    def deserialize(self, data: bytes) -> str:
        return data.decode()

    def serialize(self, data: str) -> bytes:
        return data.encode()

    def forward(self, data: Any) -> Any:
        return [self.work(text) for text in data] if isinstance(data, list) else self.work(data)


class Whole(Stage):
    def work(self, text: str) -> str:
        return text.strip().upper()[::-1]


class Strip(Stage):
    def work(self, text: str) -> str:
        return text.strip()


class Upper(Stage):
    def work(self, text: str) -> str:
        return text.upper()


class Reverse(Stage):
    def work(self, text: str) -> str:
        return text[::-1]


if __name__ == "__main__":
    stages = {"one": [Whole], "three": [Strip, Upper, Reverse]}[sys.argv.pop(1)]
    batch = int(sys.argv.pop(1))
    server = Server()
    for stage in stages:
        server.append_worker(stage, max_batch_size=batch, max_wait_time=1)
    server.run()
