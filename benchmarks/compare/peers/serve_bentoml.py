"""BentoML, with the three stages in one service. `bentoml serve` runs it."""

import bentoml


@bentoml.service(
    workers=1, metrics={"enabled": False}, monitoring={"enabled": False}, logging={"access": {"enabled": False}}
)
class Chain:
    @bentoml.api
    async def predict(self, text: str) -> str:
        return text.strip().upper()[::-1]
