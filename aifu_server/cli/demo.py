"""Implements `aifu demo`, which walks through a whole lifecycle on a real server, with text, speech or a chat."""

import argparse
import base64
import json
import tempfile
from pathlib import Path
from typing import Any

from aifu_server.cli import add_home
from aifu_server.cli.demo_chat import chat
from aifu_server.cli.demo_client import Client, show, step
from aifu_server.cli.demo_server import DemoServer, demo_server
from aifu_server.model.errors import Misconfigured, Unavailable
from aifu_server.model.names import fold
from aifu_server.settings import load_settings

COMPLAINT = (
    "My order arrived on 2026-03-14, two weeks late. The box was wet and the lamp inside was broken. "
    "I would like a refund for the broken lamp, as the order was a gift. I paid with the card 4111 1111 1111 1111. "
    "Write to buyer@example.com about the refund, or call +1 202 555 0143."
)
FOLLOW_UP = "The refund has arrived. Send the receipt to accounts@example.com."
SENTENCE = "I would like to book a table for two people."
NO_VOICE = "There is no voice. Install espeak-ng (apt install espeak-ng, or brew install espeak-ng)."


def configure(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--chat", action="store_true", help="hold a conversation across a crash of the server (needs the chat extra)"
    )
    kind.add_argument(
        "--speech",
        metavar="FILE",
        nargs="?",
        const="",
        help="translate the English speech in this file, or a sentence spoken on the spot (needs the speech extra)",
    )
    parser.add_argument("--language", help="with --speech: translate into de (default), fr or ro")
    parser.add_argument("--output", metavar="FILE", type=Path, help="with --speech: where to save the translated WAV")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.speech is None:
        if arguments.language or arguments.output:
            raise Misconfigured("--language and --output belong to the speech demo. Add --speech.")
        if arguments.chat:
            modules = load_settings(arguments.home.settings_file).modules
            chat({fold(name): each.settings for name, each in modules.items() if fold(name) in ("retrieve", "answer")})
            return 0
        with demo_server({}) as server:
            _digest(_greet(server))
        print("\nNext: `aifu serve` starts a server of your own, and `aifu demo --speech` translates speech.")
        print("In a clone, `make run` and `make demo-speech` do the same.")
        return 0

    wav = Path(arguments.speech).expanduser().read_bytes() if arguments.speech else None
    output = arguments.output and arguments.output.expanduser()
    if output and (output.is_dir() or not output.parent.is_dir()):
        raise Misconfigured(f"Cannot save to {output}. Give --output a file in a folder that exists.")
    modules = load_settings(arguments.home.settings_file).modules
    with demo_server({name: each.settings for name, each in modules.items() if fold(name).startswith("mmc")}) as server:
        text, speech = _translate(_greet(server), wav, arguments.language or "de")
    print(f"\nTranslation: {text}")
    print(f"Speech: {_save(speech, output) if speech else f'none. {NO_VOICE}'}")
    return 0


def _greet(server: DemoServer) -> Client:
    print(f"A server is running at {server.url}, with TLS 1.3 and an account made for this demo.")
    return Client(server)


def _digest(client: Client) -> None:
    with client.controller(), client.instance("digest"):
        step("Send a customer's message")
        client.send("Text", COMPLAINT.encode())
        show(COMPLAINT)
        step("Read the results")
        _read_digest(client)

        step("Pause, and send another message")
        client.change("Pause")
        client.send("Text", FOLLOW_UP.encode())
        show(FOLLOW_UP)
        if client.has_output("Redacted"):
            raise Unavailable("The paused instance went on working.")
        show("Nothing comes out: the message is held.")

        step("Resume. The held message is worked on, and the totals carry over")
        client.change("Resume")
        _read_digest(client)


def _read_digest(client: Client) -> None:
    for port in ("Redacted", "Summary"):
        show((client.receive(port) or b"").decode())
    while (keyword := client.receive("Keywords")) is not None:
        show(keyword.decode())
    totals = json.loads(client.receive("Totals") or b"{}")
    show(", ".join(f"{name}: {count}" for name, count in totals.items()))


def _translate(client: Client, wav: bytes | None, language: str) -> tuple[str, bytes | None]:
    with client.controller():
        if wav is None:
            wav = _speak(client)
        with client.instance("MMC-TST-V2.5"):
            step("Send the English speech and the language to translate into")
            english = {"Attributes": {"Metadata": {"Language": {"LanguageCode": "en"}}}}
            data = [{"Data": base64.b64encode(wav).decode()}]
            speech = {"Header": "OSD-BSO-V1.5", "BasicSpeechObjectData": data, "BasicSpeechDataQualifier": english}
            selector = {"Header": "OSD-SEL-V1.5", "Language": {"InputLanguage": "en", "OutputLanguage": language}}
            client.send("InputSpeech", json.dumps(speech).encode())
            client.send("LanguageSelector", json.dumps(selector).encode())

            step("Read the translation (the first run downloads the models)")
            text = _data(client.receive("OutputText"), "BasicTextData")
            show(text)
            spoken = _data(client.receive("OutputSpeech"), "BasicSpeechObjectData")
    return text, base64.b64decode(spoken) or None


def _speak(client: Client) -> bytes:
    with client.instance("speak"):
        step("Have an English sentence spoken")
        client.send("Text", SENTENCE.encode())
        show(SENTENCE)
        counted = client.receive("Audio")
    if counted is None:
        raise Unavailable(f"{NO_VOICE} Or give a recording: --speech FILE.")
    # On a port, an array of bytes comes after its 4-byte length.
    return counted[4:]


def _data(message: bytes | None, key: str) -> Any:
    return json.loads(message)[key][0]["Data"] if message else ""


def _save(wav: bytes, output: Path | None) -> Path:
    output = output or Path(tempfile.mkdtemp(prefix="aifu-"), "translation.wav")
    output.write_bytes(wav)
    return output
