"""At shutdown, the server must see the end of an answer that waits in the transport below TLS."""

import asyncio
import socket
import ssl
from contextlib import suppress

import uvloop

from aifu_server.web.server import _has_unsent


def test_bytes_that_tls_has_passed_on_count_until_the_kernel_has_them(server):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(server.home / "certs/server.pem", server.home / "certs/server.key")

    def connect(address):
        plain = socket.socket()
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        plain.connect(address)
        return server.tls().wrap_socket(plain, server_hostname="localhost")

    async def check():
        accepted = asyncio.Queue()
        async with await asyncio.start_server(lambda _, w: accepted.put_nowait(w), "127.0.0.1", ssl=context) as ours:
            with await asyncio.to_thread(connect, ours.sockets[0].getsockname()) as client:
                transport = (writer := await accepted.get()).transport
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
                assert not _has_unsent(transport)
                writer.write(bytes(50_000))
                writer.close()
                while not _has_unsent(transport):
                    await asyncio.sleep(0)
                assert not transport.get_write_buffer_size()
                assert len(await asyncio.to_thread(client.makefile("rb").read, 50_000)) == 50_000
                assert not _has_unsent(transport)
            with suppress(ConnectionResetError):
                await writer.wait_closed()
            assert not _has_unsent(transport)

    uvloop.run(asyncio.wait_for(check(), 20))
