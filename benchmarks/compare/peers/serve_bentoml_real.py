"""BentoML, with the records and the tokens in one service. `bentoml serve` runs it."""

from collections.abc import Generator

import bentoml
import real_work
from real_work import Batch


@bentoml.service(
    workers=1,
    threads=8,
    metrics={"enabled": False},
    monitoring={"enabled": False},
    logging={"access": {"enabled": False}},
)
class Real:
    @bentoml.api
    async def records(self, batch: Batch) -> Batch:
        return real_work.rank(real_work.rescale(batch))

    @bentoml.api
    def tokens(self, prompt: str) -> Generator[str, None, None]:
        yield from real_work.tokens(prompt)
