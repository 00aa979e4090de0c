"""Implements `aifu conform`, which checks any MPAI-AIF server against the standard."""

import argparse
import asyncio
import json
import math
import ssl
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from aifu_server.cli import add_json
from aifu_server.cli.inputs import read_inputs
from aifu_server.cli.remote import add_sign_in, credentials, trust
from aifu_server.client import Error
from aifu_server.client.ports import Ports
from aifu_server.client.transport import server_address
from aifu_server.conformance.checks import Checker, Result, Subject
from aifu_server.conformance.probe import Credentials, Probe
from aifu_server.model.datatypes import parse_type
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.text import escape_controls


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="the server, such as https://localhost:8443")
    parser.add_argument("--workflow", metavar="NAME", required=True, help="a workflow that the checks may start")
    parser.add_argument(
        "--input", metavar="PORT=VALUE", action="append", default=[], help="an input, as for `aifu run`"
    )
    parser.add_argument("--raw", action="store_true", help="send each input's bytes as they are, whatever its type")
    parser.add_argument("--output", metavar="PORT", help="the output to read (default: the first to give a message)")
    parser.add_argument("--upload", metavar="URL", help="upload this description under the workflow's name first")
    parser.add_argument(
        "--dialect",
        choices=("standard", "module"),
        default="standard",
        help="module: as MPAI's reference clients speak",
    )
    parser.add_argument("--timeout", metavar="SECONDS", type=float, default=10, help="for each request (default: 10)")
    add_json(parser)
    parser.add_argument("--junit", metavar="FILE", type=Path, help="also write a JUnit report")
    add_sign_in(parser)


def run(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.timeout < math.inf:
        raise Malformed("--timeout is a number of seconds above 0.")
    try:
        results = asyncio.run(_check(arguments))
    except Error as error:
        raise Malformed(str(error)) from None
    if arguments.json:
        print(json.dumps({"checks": [result._asdict() for result in results]}))
    else:
        sys.stdout.buffer.write(escape_controls(_report(results)).encode())
    if arguments.junit:
        arguments.junit.parent.mkdir(parents=True, exist_ok=True)
        _junit(results).write(arguments.junit, "utf-8", xml_declaration=True)
    return int(any(each.result == "fail" for each in results))


async def _check(arguments: argparse.Namespace) -> list[Result]:
    url, tls = server_address(arguments.url), trust(arguments)
    tls.minimum_version = ssl.TLSVersion.TLSv1_2  # so that an old server fails just that clause

    def inputs(ports: Ports | None) -> dict[str, Any]:
        as_bytes = [Port(word.partition("=")[0], parse_type("uint8[]")) for word in arguments.input]
        return read_inputs(ports or Ports(as_bytes, ()), arguments.input)

    module_dialect = arguments.dialect == "module"
    subject = Subject(arguments.workflow, inputs, arguments.output, arguments.upload, module_dialect, arguments.raw)
    async with aclosing(Probe(url, Credentials(*credentials(arguments)), tls, arguments.timeout)) as probe:
        return await Checker(probe, subject).run()


def _report(results: Sequence[Result]) -> str:
    width = max(len(each.clause) for each in results)
    lines = [
        f"{'FAIL' if result == 'fail' else result}  {clause:{width}}  " + detail.replace("\n", "\n        ")
        for clause, result, detail in results
    ]
    counts = Counter(each.result for each in results)
    return "\n".join([*lines, f"{counts['pass']} passed, {counts['fail']} failed, {counts['skip']} skipped", ""])


def _junit(results: Sequence[Result]) -> "ElementTree.ElementTree[ElementTree.Element]":
    counts = Counter(each.result for each in results)
    totals = {"tests": len(results), "failures": counts["fail"], "errors": 0, "skipped": counts["skip"]}
    suite = ElementTree.Element("testsuite", {key: str(count) for key, count in totals.items()}, name="MPAI-AIF")
    for clause, result, detail in results:
        case = ElementTree.SubElement(suite, "testcase", classname="conformance", name=clause)
        if result != "pass":
            text = escape_controls(detail)
            tag = "failure" if result == "fail" else "skipped"
            ElementTree.SubElement(case, tag, message=text.partition("\n")[0]).text = text
    return ElementTree.ElementTree(suite)
