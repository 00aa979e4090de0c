"""Opens the real Python clients on one server, trusting its authority alone. They are imported only when used."""

import asyncio
import os
from contextlib import contextmanager

QUIET = {
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "NO_PROXY": "localhost",
    "no_proxy": "localhost",
}


def openai_client(server):
    import httpx2
    import openai

    os.environ.update({name: value for name, value in QUIET.items() if name.startswith("LANG")})
    http = httpx2.Client(verify=server.tls(), trust_env=False)
    return openai.OpenAI(base_url=f"{server.url}/v1", api_key=server.token(), http_client=http, max_retries=0)


def with_mcp(server, talk, mode="auto"):
    """Returns the result of `await talk(client)`."""
    import httpx2
    import mcp
    from mcp.client.streamable_http import streamable_http_client

    async def run():
        async with (
            httpx2.AsyncClient(verify=server.tls(), trust_env=False, timeout=600, headers=server.bearer()) as http,
            mcp.Client(streamable_http_client(f"{server.url}/mcp", http_client=http), mode=mode) as client,
        ):
            return await talk(client)

    return asyncio.run(run())


@contextmanager
def inference_client(server, binary=True):
    """Yields a function that takes a model and its inputs as arrays."""
    import tritonclient.http as triton
    from tritonclient.utils import np_to_triton_dtype

    def infer(model, **arrays):
        assert client.is_model_ready(model, headers=server.bearer())
        inputs = [
            triton.InferInput(name, array.shape, np_to_triton_dtype(array.dtype)).set_data_from_numpy(array, binary)
            for name, array in arrays.items()
        ]
        return client.infer(model, inputs, headers=server.bearer(), request_compression_algorithm="deflate")

    trust = {"ssl": True, "ssl_options": {"ca_certs": str(server.ca)}}
    with triton.InferenceServerClient(f"localhost:{server.port}", network_timeout=600, **trust) as client:
        yield infer
