"""Compares what the reader makes of every file in a folder with the folder's expected.json.

Usage: python .ci/check_corpus.py FOLDER
"""

import json
import sys
from pathlib import Path

from aifu_server.model.descriptions import read_description


def main(folder: Path) -> int:
    expected = json.loads((folder / "expected.json").read_bytes())
    failed = 0
    for name, fields in expected.items():
        report = read_description((folder / name).read_bytes(), file_name=name).report()
        wrong = [field for field in fields if report[field] != fields[field]]
        for field in wrong:
            print(f"{name}: {field} is {report[field]!r}, not {fields[field]!r}")
        failed += bool(wrong)
    print(f"{len(expected) - failed} passed, {failed} failed")
    return 1 if failed or not expected else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
