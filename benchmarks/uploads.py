"""With 1,000 uploads, compares one more upload and a listing with the listing alone, and times a throwaway's start.

Usage: python benchmarks/uploads.py
"""

import statistics
import subprocess
import sys
import tempfile
import time

from aifu_server import testing

UPLOADS = 1000
WORST_RATIO = 1.5
AIFU = [sys.executable, "-m", "aifu_server"]


def seconds(*steps):
    began = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - began


def start_seconds(*flags):
    with tempfile.TemporaryDirectory() as home:
        subprocess.run([*AIFU, "init", home], check=True, stdout=subprocess.DEVNULL)
        with subprocess.Popen([*AIFU, "serve", "--home", home, *flags], stdout=subprocess.PIPE) as server:
            taken = seconds(server.stdout.readline)
            server.terminate()
            server.stdout.read()
    return taken


def listing_seconds():
    description = {"channels": ["Text -> polish.Text", "polish.Result -> shout.text", "shout.Loud -> Result"]}
    with tempfile.TemporaryDirectory() as home:
        subprocess.run([*AIFU, "init", home], check=True, stdout=subprocess.DEVNULL)
        with testing.serve(home) as server, server.client() as client:
            for number in range(UPLOADS):
                client.upload(f"workflow-{number}", description)

            def upload():
                client.upload("workflow-0", description)

            return [(seconds(upload, client.search), seconds(client.search)) for _ in range(41)]


def main():
    starts = [(start_seconds("--temporary"), start_seconds("--port", "0")) for _ in range(5)]
    ratios = []
    for what, pairs in (("upload and listing : listing", listing_seconds()), ("throwaway : first start", starts)):
        measured, baseline = map(statistics.median, zip(*pairs, strict=True))
        ratios.append(measured / baseline)
        print(f"{what:<30}{measured * 1000:8.1f} ms{baseline * 1000:8.1f} ms{ratios[-1]:6.2f}")
    return int(max(ratios) > WORST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
