"""`Meeting`: connections from process 0 to each other process of `init_distributed`, during one call.

A message is JSON and plain bytes, so nothing is unpickled. Both ends of a connection also send a sign of life
every few seconds, and so can tell a process that is busy from one that has gone.
"""

import contextlib
import functools
import hmac
import json
import queue
import secrets
import socket
import struct
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxiv.core.errors import JaxivError
from jaxiv.engine.devices import distributed
from jaxiv.engine.devices.threads import WAKE_SECONDS

# A judgement: between two calls, one process may be busy with the user's own work, such as drawing plots.
JOIN_SECONDS = 1800
SIGNS_PER_SILENCE = 6  # signs of life in the time after which a silent process counts as lost
CHUNK_BYTES = 2**20  # a socket's time limit is for a whole send, so a long message goes in pieces
TOKEN_BYTES = 16
GREETING = struct.Struct(f"!{TOKEN_BYTES}sI")  # the run's token, and the number of the process that calls
LENGTHS = struct.Struct("!IQ")  # of a message's fields and of its content


class LostContact(JaxivError):
    """Another process of the run has ended, or has been silent for too long."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"lost contact with {cause}; start all the processes again to carry on")
        self.cause = cause


class Message(NamedTuple):
    sender: int
    fields: dict[str, Any]
    content: Any = b""  # bytes, unless a process has posted the message to itself


class Address(NamedTuple):
    """Where process 0 listens, and the token by which it knows the others."""

    host: str
    port: int
    token: bytes
    listener: socket.socket | None  # on process 0


@functools.cache
def leaders_address() -> Address:
    """Every process must ask for it together the first time, when it travels by JAX."""
    listener = None
    announcement = b""
    if distributed.leads():
        listener = _listen(distributed.bind_host())
        port = listener.getsockname()[1]
        announcement = json.dumps([socket.gethostname(), port, secrets.token_hex(TOKEN_BYTES)]).encode()
    host, port, token = json.loads(distributed.from_leader(announcement))
    return Address(distributed.coordinator_host() or host, port, bytes.fromhex(token), listener)


def _listen(host: str) -> socket.socket:
    """On a free port of this address; or of every interface, if it is empty."""
    backlog = 2 * jax.process_count()
    if host in ("", "::") and socket.has_dualstack_ipv6():
        return socket.create_server(("", 0), family=socket.AF_INET6, backlog=backlog, dualstack_ipv6=True)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, 0), family=family, backlog=backlog)


class Meeting:
    """One process's connections: to all the others if it is process 0, and otherwise to process 0.

    Args:
        address: Of process 0.
        process, processes: Which process this is, and how many there are.
    """

    def __init__(self, address: Address, process: int, processes: int) -> None:
        self.process = process
        self.processes = processes
        self._inbox = queue.SimpleQueue[Message | LostContact]()
        self._links: dict[int, _Link] = {}
        try:
            if address.listener:
                self._accept_the_others(address.listener, address.token)
            else:
                self._call_the_leader(address)
        except BaseException:
            self.close()
            raise

    def send(self, process: int, content: bytes | memoryview = b"", **fields: Any) -> None:
        """If that process has gone, `receive` says so."""
        self._links[process].send(fields, content)

    def send_to_all(self, content: bytes | memoryview = b"", **fields: Any) -> None:
        for process in self._links:
            self.send(process, content, **fields)

    def post(self, content: Any) -> None:
        """Leave a message for this process itself, from any thread."""
        self._inbox.put(Message(self.process, {}, content))

    def receive(self) -> Message:
        """The next message from any process. Raises `LostContact` instead, once one has gone."""
        while True:  # a signal that lands on another thread is only noticed when this one wakes
            with contextlib.suppress(queue.Empty):
                message = self._inbox.get(timeout=WAKE_SECONDS)
                break
        if isinstance(message, LostContact):
            raise message
        return message

    def close(self) -> None:
        """Part from the others, once they have read what was sent."""
        for link in self._links.values():
            link.stop_sending()
        deadline = time.monotonic() + distributed.SILENCE_SECONDS
        for link in self._links.values():
            link.close(deadline)

    def _accept_the_others(self, listener: socket.socket, token: bytes) -> None:
        deadline = time.monotonic() + JOIN_SECONDS
        listener.settimeout(WAKE_SECONDS)
        while absent := set(range(1, self.processes)) - self._links.keys():
            if time.monotonic() > deadline:
                raise LostContact(f"process {min(absent)}, which made no such call in {JOIN_SECONDS:g} s")
            with contextlib.suppress(TimeoutError):
                connection, _ = listener.accept()
                process = _greeted_by(connection, token)
                if process is not None and process in absent:
                    self._links[process] = _Link(
                        connection, process, self._inbox, distributed.SILENCE_SECONDS
                    )
                else:
                    connection.close()

    def _call_the_leader(self, address: Address) -> None:
        try:
            connection = socket.create_connection((address.host, address.port), distributed.SILENCE_SECONDS)
            connection.sendall(GREETING.pack(address.token, self.process))
        except OSError as error:
            raise LostContact(f"process 0 at {address.host}:{address.port} ({error})") from error
        self._links[0] = _Link(connection, 0, self._inbox, JOIN_SECONDS)


def _greeted_by(connection: socket.socket, token: bytes) -> int | None:
    """The process at the other end, or None if that is not of this run."""
    connection.settimeout(distributed.SILENCE_SECONDS)
    try:
        their_token, process = GREETING.unpack(_read(connection, GREETING.size, distributed.SILENCE_SECONDS))
    except OSError:
        return None
    return process if hmac.compare_digest(their_token, token) else None


class _Link:
    """A connection, with a thread that reads it into the inbox and one that sends signs of life.

    `patience` is how many seconds the other end may take over its first word.
    """

    def __init__(
        self,
        connection: socket.socket,
        peer: int,
        inbox: queue.SimpleQueue[Message | LostContact],
        patience: float,
    ) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._peer = peer
        self._sending = threading.Lock()
        self._stopped = threading.Event()
        self._reader = threading.Thread(target=self._read_into, args=(inbox, patience), daemon=True)
        self._reader.start()
        threading.Thread(target=self._send_signs_of_life, daemon=True).start()

    def send(self, fields: dict[str, Any], content: bytes | memoryview = b"") -> None:
        header = json.dumps(fields).encode()
        try:
            with self._sending:
                self._connection.sendall(LENGTHS.pack(len(header), len(content)) + header)
                for first in range(0, len(content), CHUNK_BYTES):
                    self._connection.sendall(memoryview(content)[first : first + CHUNK_BYTES])
        except BaseException as error:
            self.stop_sending()  # half a message cannot be followed by another
            if not isinstance(error, OSError):
                raise

    def stop_sending(self) -> None:
        """The other end then reads what is left, and stops too."""
        self._stopped.set()
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)

    def close(self, deadline: float) -> None:
        self._reader.join(max(deadline - time.monotonic(), 0))
        self._connection.close()

    def _send_signs_of_life(self) -> None:
        while not self._stopped.is_set():
            self.send({})
            self._stopped.wait(distributed.SILENCE_SECONDS / SIGNS_PER_SILENCE)

    def _read_into(self, inbox: queue.SimpleQueue[Message | LostContact], patience: float) -> None:
        try:
            for message in self._messages(patience):
                if message.fields:  # a sign of life has none
                    inbox.put(message)
        except TimeoutError as silence:
            inbox.put(LostContact(f"process {self._peer}, {silence}"))
        except OSError:
            inbox.put(LostContact(f"process {self._peer}, which has stopped"))
        finally:
            self.stop_sending()

    def _messages(self, patience: float) -> Iterator[Message]:
        while True:
            header_bytes, content_bytes = LENGTHS.unpack(_read(self._connection, LENGTHS.size, patience))
            patience = distributed.SILENCE_SECONDS
            fields = json.loads(_read(self._connection, header_bytes, patience))
            yield Message(self._peer, fields, _read(self._connection, content_bytes, patience))


def _read(connection: socket.socket, size: int, patience: float) -> bytearray:
    """Exactly so many bytes, with no gap between them of more than `patience` seconds."""
    content = bytearray(size)
    unfilled = memoryview(content)
    heard_at = time.monotonic()
    while unfilled:
        try:
            count = connection.recv_into(unfilled)
        except TimeoutError:
            if time.monotonic() - heard_at < patience:
                continue
            raise TimeoutError(f"which has been silent for {patience:g} s") from None
        if not count:
            raise ConnectionError
        unfilled = unfilled[count:]
        heard_at = time.monotonic()
    return content
