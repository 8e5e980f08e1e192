"""The gRPC channels that a process's connections share. Only the network thread uses them."""

import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import grpc
import grpc.aio

from pgkeel._options import Options
from pgkeel._transport.credentials import Certificates

_MOST_CONNECTIONS = 1000
_SERVICE_CONFIG = {"connectionScaling": {"maxConnectionsPerSubchannel": _MOST_CONNECTIONS}}

_ARGUMENTS = (
    ("grpc.max_receive_message_length", -1),  # the server's own limit holds
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel would inherit an old one's backoff
    ("grpc.enable_http_proxy", 0),
    # A retry policy published in DNS could send a write twice.
    ("grpc.service_config_disable_resolution", 1),
    # The server or a proxy limits the streams of a connection. gRPC then opens another, where it
    # would otherwise queue the stream behind sessions that may never end.
    ("grpc.service_config", json.dumps(_SERVICE_CONFIG)),
    ("grpc.max_connections_per_subchannel_cap", _MOST_CONNECTIONS),
    # gRPC takes a slow reader for a long network path and keeps widening its window, so that a
    # large result would pile up here instead of waiting in PostgreSQL.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 4 << 20),
    # Finds a server that vanished without closing its socket.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)


@dataclass
class SharedChannel:
    channel: grpc.aio.Channel
    certificates: Certificates | None
    streams: int = 0
    retired: bool = False
    """It takes no new streams, and closes with its last."""

    async def connect(self) -> bool:
        """Waits for the attempt to connect, if there is none yet, and says if it succeeded."""
        unsettled = (grpc.ChannelConnectivity.IDLE, grpc.ChannelConnectivity.CONNECTING)
        while (state := self.channel.get_state(try_to_connect=True)) in unsettled:
            await self.channel.wait_for_state_change(state)
        return state is grpc.ChannelConnectivity.READY


class Channels:
    def __init__(self) -> None:
        self._current: dict[tuple[object, ...], SharedChannel] = {}

    @asynccontextmanager
    async def borrow(
        self, options: Options, certificates: Certificates | None
    ) -> AsyncIterator[SharedChannel]:
        target = (
            options.address,
            options.tls,
            options.server_name,
            options.ca_file,
            options.cert_file,
            options.key_file,
        )
        shared = previous = self._current.get(target)
        if shared is None or shared.retired or shared.certificates != certificates:
            shared = SharedChannel(_connect(options, certificates), certificates)
            self._current[target] = shared
        shared.streams += 1
        try:
            if previous is not None and previous is not shared:
                previous.retired = True
                await _close_if_unused(previous)
            yield shared
        finally:
            shared.streams -= 1
            await _close_if_unused(shared)

    async def close(self) -> None:
        while self._current:
            await self._current.popitem()[1].channel.close()


async def _close_if_unused(shared: SharedChannel) -> None:
    if shared.retired and shared.streams == 0:
        await shared.channel.close()


def _connect(options: Options, certificates: Certificates | None) -> grpc.aio.Channel:
    target = f"dns:///{options.address}"  # or a host called "unix" would be taken for a scheme
    if certificates is None:
        return grpc.aio.insecure_channel(target, _ARGUMENTS)
    name = [("grpc.ssl_target_name_override", options.server_name)] if options.server_name else []
    credentials = grpc.ssl_channel_credentials(*certificates)
    return grpc.aio.secure_channel(target, credentials, [*_ARGUMENTS, *name])
