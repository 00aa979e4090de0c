"""The measurements with the examples' real models."""

import base64
import json
import random
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

from . import CHECKOUT, Failure, Figures
from .load import Meter
from .real import samples
from .servers import Server
from .subjects import RUN
from .trials import start_instances
from .wire import request
from .workload import JSON, TEXT

SENTENCE = "I would like to book a table for two people."
QUESTION = b"How do I make a backup?"

_TRANSLATIONS = 3
_WORDS = (
    "the a my our new old small late train station table order parcel window garden letter weather market river "
    "is was has opens leaves needs finds brings near after before with without today again and but"
)
_FETCH = """
from store import chat, embedding, photos, recognition, translation
from store._chat.llama import Llama
Llama(chat.AnswerSettings().model, 1)
photos.classifier(photos.ClassifySettings().model, 1)
recognition.whisper(recognition.RecognitionSettings().model, 1)
translation.t5(translation.TranslationSettings().model, 1)
embedding.encoder(embedding.EmbedSettings().model, 1)
"""


def fetch() -> None:
    """Puts the models into the user's cache, where the server finds them with no network."""
    if subprocess.run([sys.executable, "-c", _FETCH], cwd=CHECKOUT).returncode:
        raise Failure("The models could not be loaded, for the reason above. --rows can leave them out.")


def speech(server: Server, seconds: float) -> Figures:
    """Speech to speech by the standard's four requests, on a durable instance. The modules time themselves."""
    wav = subprocess.run(["espeak-ng", "--stdout", SENTENCE], capture_output=True, check=True).stdout
    inputs = {
        "InputSpeech": {"BasicSpeechObjectData": [{"Data": base64.b64encode(wav).decode()}]},
        "LanguageSelector": {"Language": {"InputLanguage": "en", "OutputLanguage": "de"}},
    }
    instance = start_instances(server, 1, "MMC-TST-V2.5")[0]
    signed = server.recipe.headers
    strict = {**signed, "Content-Type": "MPAI/port-data"}
    script = [request("POST", f"{instance}/Input/{port}", strict, json.dumps(inputs[port]).encode()) for port in inputs]
    script += [request("GET", f"{instance}/Output/{port}?wait=60", signed) for port in ("OutputText", "OutputSpeech")]
    ask_spent = request("POST", RUN + "time_spent", {**signed, **JSON}, b'{"inputs": {}}')

    def translate() -> Figures:
        with server.connect() as connection:
            began = time.perf_counter()
            *_, text, spoken = (connection.ask(message).ok() for message in script)
            whole = time.perf_counter() - began
            calls = connection.ask(ask_spent).json()["outputs"]["Seconds"]
        audio = base64.b64decode(json.loads(spoken)["BasicSpeechObjectData"][0]["Data"])
        if b"Tisch" not in text or not audio.startswith(b"RIFF") or len(calls) != 3:
            raise Failure(f"The translation is wrong, after {len(calls)} calls: {text[:300]!r}")
        return {"whole_ms": whole * 1000, "own_ms": sum(calls) * 1000, "added_percent": (whole / sum(calls) - 1) * 100}

    translate()  # loads the models
    taken = [translate() for _ in range(_TRANSLATIONS)]
    return {name: statistics.median(each[name] for each in taken) for name in taken[0]}


def chat(server: Server, seconds: float) -> Figures:
    """One question about the manual, answered as events."""
    headers = {**server.recipe.headers, **TEXT}
    served = request("POST", f"{RUN}chat?input.max_tokens=32", {**headers, "Accept": "text/event-stream"}, QUESTION)

    def answer(body: bytes) -> str:
        events = (json.loads(line[5:]) for line in body.splitlines() if line.startswith(b"data:"))
        return "".join(each["value"] for each in events if each.get("port") == "Answer")

    return _added(server, served, answer, request("POST", RUN + "chat_alone", headers, QUESTION), pairs=4)


def labels(server: Server, seconds: float) -> Figures:
    """One 1080p photograph, labelled by ResNet-50."""
    headers = {**server.recipe.headers, "Content-Type": "image/jpeg"}
    served, alone = (
        request("POST", RUN + name, headers, samples()["photo"]) for name in ("label-photo", "label_alone")
    )
    return _added(server, served, lambda body: json.loads(body)[0]["name"], alone, pairs=20)


def _added(server: Server, served: bytes, answer: Callable[[bytes], str], alone: bytes, pairs: int) -> Figures:
    """Takes turns with a module that calls the same functions directly and times them. Each side's best counts."""
    whole, own = [], []
    with server.connect() as connection:
        for _ in range(pairs + 1):
            began = time.perf_counter()
            body = connection.ask(served).ok()
            whole.append(time.perf_counter() - began)
            direct = connection.ask(alone).json()["outputs"]
            own.append(direct["Seconds"])
            if not direct["Answer"] or answer(body) != direct["Answer"]:
                raise Failure(f"Served, the answer is {answer(body)!r}, and alone it is {direct['Answer']!r}.")
    return {
        "whole_ms": min(whole) * 1000,
        "own_ms": min(own) * 1000,
        "added_percent": (min(whole) / min(own) - 1) * 100,
    }


def short_sentences(server: Server, seconds: float) -> Figures:
    return _batching(server, [12] * 256)


def mixed_sentences(server: Server, seconds: float) -> Figures:
    return _batching(server, random.Random(0).choices(range(4, 61), k=96))


def _batching(server: Server, lengths: Sequence[int]) -> Figures:
    """A fixed amount of work, since few batches fit into a fixed time. The two ways must give the same vectors."""
    chance, headers = random.Random(0), {**server.recipe.headers, **TEXT, "Accept": "MPAI/port-data"}
    texts = [" ".join(chance.choices(_WORDS.split(), k=length)).encode() for length in lengths]

    def embed(module: str) -> tuple[Figures, list[tuple[float, ...]]]:
        script = [request("POST", RUN + module, headers, text) for text in texts]
        server.ask_all(script[:8])
        meter, began = Meter(server), time.perf_counter()
        replies = server.ask_all(script)
        meter.stop()
        figures = meter.figures(len(script) / (time.perf_counter() - began))
        return figures, [struct.unpack("<4x384f", reply.ok()) for reply in replies]

    (singly, expected), (batched, found) = embed("embed_singly"), embed("embed")
    for text, one, other in zip(texts, expected, found, strict=True):
        if not abs(sum(a * b for a, b in zip(one, other, strict=True)) - 1) < 1e-4:
            raise Failure(f"Batching changed the vector of {text!r}.")
    return batched | {"rate_before": singly["rate"], "cpu_us_before": singly["cpu_us"]}
