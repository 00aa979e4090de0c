"""Defines the modules of the `chat` workflow, which answers questions from a folder of documents."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PositiveInt

from aifu_server import Context, Reject, aim, shared
from aifu_server.model.errors import Misconfigured

from ._chat.documents import Passage, read_passages
from ._extras import require
from ._models import ModelSettings

require("chat", "ctranslate2", "jinja2", "onnxruntime", "safetensors")

from .embedding import EmbedSettings, encoder  # noqa: E402

if TYPE_CHECKING:
    from ._chat.llama import Llama

Message = dict[str, str]

MAX_CHARACTERS = 100_000
MAX_MESSAGES = 100


class RetrieveSettings(EmbedSettings):
    """Holds the settings of `retrieve`."""

    documents: str | None = None
    passages: PositiveInt = 2


class AnswerSettings(ModelSettings):
    """Holds the settings of `answer`."""

    model: str = "HuggingFaceTB/SmolLM2-135M-Instruct"
    instructions: str = "Answer the question in one or two sentences, from the documents and the conversation."
    context_tokens: Annotated[int, Field(ge=128)] = 2048


@shared
def index(context: Context) -> Callable[[str, str], list[Passage]]:
    """Embeds the documents. Returns a function that finds the passages for a question and the one before it."""
    import numpy as np

    settings = RetrieveSettings.of(context)
    if not settings.documents:
        raise Misconfigured('It has no documents. In aifu.toml, set modules.retrieve.settings.documents = "FOLDER".')
    passages = read_passages(Path(settings.documents).expanduser())
    encode = encoder(settings.model, settings.threads)
    batches = (passages[start : start + 32] for start in range(0, len(passages), 32))
    vectors = np.concatenate([np.array(encode([each.text for each in batch]), np.float32) for batch in batches])

    def search(question: str, earlier: str) -> list[Passage]:
        # A follow-up such as "How much is it?" finds little by itself.
        now, before = np.array(encode([question, earlier or question]), np.float32)
        scores = vectors @ (now + before / 2)
        best, *others = np.argsort(-scores)[: settings.passages]
        # A small model is led astray by a passage that is beside the point.
        return [passages[best], *(passages[number] for number in others if scores[number] > 0.6 * scores[best])]

    return search


@shared
def language_model(context: Context) -> "Llama":
    from ._chat.llama import Llama

    settings = AnswerSettings.of(context)
    return Llama(settings.model, settings.threads)


def _if_set_up(load: Callable[[Context], object]) -> Callable[[Context], object]:
    """Warms only a module that has settings, so that a server which merely lists the examples downloads nothing."""

    def warm(context: Context) -> object:
        return context.settings and load(context)

    return warm


@aim(outputs=("Question", "Earlier"))
def read_question(question: str, messages: list[dict[str, Any]] | None = None) -> tuple[str, list[Message] | None]:
    """Checks a question, and takes what came before it from `messages`, which an OpenAI client sends each time."""
    if not question.strip():
        raise Reject("The question is empty.")
    if len(question) > MAX_CHARACTERS:
        raise Reject(f"The question has {len(question):,} characters, which is more than the model reads. Shorten it.")
    if messages is None:
        return question, None
    for each in messages:
        if each.get("role") not in ("system", "user", "assistant") or not isinstance(each.get("content"), str):
            raise Reject("Each message needs the role system, user or assistant, and a content that is text alone.")
    earlier = [{"role": each["role"], "content": each["content"][:MAX_CHARACTERS]} for each in messages]
    return question, earlier[:-1] if earlier and earlier[-1]["role"] == "user" else earlier


@aim(outputs="Passages", warm=_if_set_up(index), load_timeout=3600)
@dataclass
class Retrieve:
    """Finds the passages of the documents that are nearest in meaning to a question."""

    last_question: str = ""

    def __call__(self, question: str, context: Context, earlier: list[Message] | None = None) -> list[Passage]:
        if earlier is not None:
            self.last_question = next((each["content"] for each in reversed(earlier) if each["role"] == "user"), "")
        found = index(context)(question, self.last_question)
        self.last_question = question
        return found


@aim(outputs=("Text", "Source", "Recalled", "usage", "finish_reason"), warm=_if_set_up(language_model), replicas=1)
@dataclass
class Answer:
    """Streams an answer, after the passages and the earlier messages that the model was given for it."""

    history: list[Message] = field(default_factory=list)

    def __call__(
        self,
        question: str,
        passages: list[Passage],
        context: Context,
        earlier: list[Message] | None = None,
        max_tokens: Annotated[int, Field(ge=1)] = 200,
        temperature: Annotated[float, Field(ge=0, le=2)] = 0,
    ) -> Iterator[tuple[str | None, Passage | None, Message | None, dict[str, int] | None, str | None]]:
        settings, model = AnswerSettings.of(context), language_model(context)
        said = self.history if earlier is None else earlier
        system = [each for each in said if each["role"] == "system"]
        history = [each for each in said if each["role"] != "system"][-MAX_MESSAGES:]
        instructions = "\n".join([settings.instructions, *(each["content"] for each in system)])

        def prompt(sources: list[Passage], recalled: list[Message]) -> list[str]:
            asked = "\n\n".join(["Documents:", *(each.text for each in sources), f"Question: {question}"])
            first, last = {"role": "system", "content": instructions}, {"role": "user", "content": asked}
            return model.prompt([first, *recalled, last])

        max_tokens = min(max_tokens, settings.context_tokens // 2)
        sources, recalled, tokens = _fit(prompt, passages, history, settings.context_tokens - max_tokens)
        yield from ((None, source, None, None, None) for source in sources)
        yield from ((None, None, message, None, None) for message in recalled)
        pieces = []
        with closing(model.generate(tokens, max_tokens, temperature)) as generated:
            for piece in generated:
                pieces.append(piece)
                yield piece or None, None, None, None, None
        turn = [{"role": "user", "content": question}, {"role": "assistant", "content": "".join(pieces)}]
        self.history = system + history + turn
        usage = {"prompt_tokens": len(tokens), "completion_tokens": len(pieces)}
        yield None, None, None, usage, "length" if len(pieces) >= max_tokens else "stop"


def _fit(
    prompt: Callable[[list[Passage], list[Message]], list[str]], passages: list[Passage], said: list[Message], room: int
) -> tuple[list[Passage], list[Message], list[str]]:
    """Returns the best passages and then the latest turns that fit into `room` tokens, and the prompt with them."""
    sources = list(passages)
    while len(tokens := prompt(sources, [])) > room:
        if len(sources) <= 1:
            raise Reject(
                f"The question and instructions, with one passage, take {len(tokens):,} tokens, and the model has room "
                f"for {room:,} beside its answer. Shorten the question."
            )
        sources.pop()
    recalled: list[Message] = []
    for start in reversed([number for number, each in enumerate(said) if each["role"] == "user"]):
        if len(longer := prompt(sources, said[start:])) > room:
            break
        recalled, tokens = said[start:], longer
    return sources, recalled, tokens
