"""The blocking and the asyncio member. They differ only in how they wait for a descriptor."""

from __future__ import annotations

import asyncio
import os
import select
import time
from collections.abc import AsyncIterator

from . import _native
from ._errors import ClosedError
from ._native import Key, Opened

os.register_at_fork(after_in_child=_native.forked)

# poll() takes no longer a timeout than fits a C int of milliseconds.
_LONGEST_POLL = 86_400.0


class _Handle:
    """The calls that never wait."""

    def __init__(self, native: _native.Member) -> None:
        if not isinstance(native, _native.Member):
            raise TypeError(f"use {type(self).__name__}.connect()")
        self._native = native

    def seal(self, payload: bytes | bytearray | memoryview) -> bytes:
        """Encrypts a payload for the group, adding OVERHEAD_BYTES. Send the result by any means."""
        return self._native.seal(_as_bytes(payload))

    def open(self, datagram: bytes | bytearray | memoryview) -> Opened:
        """Decrypts a sealed datagram, once. Raises OpenError for one that should be dropped."""
        return self._native.open(_as_bytes(datagram))

    def key(self) -> Key:
        """The newest key, which may not be active yet."""
        return self._native.key()

    @property
    def data_address(self) -> tuple[str, int]:
        """The multicast address and port that the gateway sets aside for sealed datagrams."""
        return self._native.data_address()

    @property
    def interface(self) -> str:
        """The name of the interface on which the member listens for multicast."""
        return self._native.interface()

    @property
    def grace(self) -> float:
        """With exported keys: the seconds for which to accept a key after the next has come."""
        return self._native.grace()

    @property
    def credential_saved(self) -> bool:
        """False while a renewal is not in the credential's file, whose folder must be writable.

        If it stays so, raise an alarm: a restart after the file's credential has expired will fail.
        """
        return self._native.credential_saved()

    def close(self) -> None:
        """Stops following the key, and drops it. The name stays in the group."""
        self._native.close()


class Member(_Handle):
    """A member of one group. A thread of its own follows the key, and never takes the GIL.

    Threads may share a member. A forked child cannot use it, and must connect anew.
    """

    @classmethod
    def connect(
        cls,
        credential: str | os.PathLike[str],
        group: str,
        *,
        interface: str | None = None,
        timeout: float = 15.0,
    ) -> Member:
        """Enrols with the file from `rekeyctl credential issue`, and starts to follow the key.

        Gateways that are down or busy are tried for `timeout` seconds. It returns once the rest of
        the group uses a key that this member holds. Once enrolled, a member never gives up.
        """
        call = _native.connect(credential, group, interface, timeout)
        _wait(call.fileno())
        return cls(call.result())

    def keys(self) -> Keys:
        """The newest key, and then every later one."""
        return Keys(self._native.events())

    def leave(self) -> None:
        """Takes the name out of the group. After an exception the member goes on."""
        call = self._native.leave()
        _wait(call.fileno())
        call.result()

    def __enter__(self) -> Member:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Keys:
    """A member's keys in order. Iterating waits for each, and ends when the member is closed or has
    left. An eviction raises EvictedError.

    Up to 4,096 wait to be taken; beyond that the oldest are lost. A key whose life is extended
    comes again.
    """

    def __init__(self, events: _native.Events) -> None:
        self._events = events

    def get(self, timeout: float | None = None) -> Key | None:
        """The next key, or None if `timeout` seconds pass first."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (key := self._events.take_key()) is None:
            left = deadline - time.monotonic()
            if not left > 0:
                break
            _wait(self.fileno(), min(left, _LONGEST_POLL))
        return key

    def fileno(self) -> int:
        """For an event loop of your own: when it is readable, call get(0) until that gives None."""
        return self._events.fileno()

    def __iter__(self) -> Keys:
        return self

    def __next__(self) -> Key:
        try:
            while (key := self.get()) is None:
                pass
        except ClosedError:
            raise StopIteration from None
        return key


class AsyncMember(_Handle):
    """Member for asyncio: `async with await AsyncMember.connect(...) as member`."""

    @classmethod
    async def connect(
        cls,
        credential: str | os.PathLike[str],
        group: str,
        *,
        interface: str | None = None,
        timeout: float = 15.0,
    ) -> AsyncMember:
        """As Member.connect. If it is cancelled, the name may still join an open group."""
        call = _native.connect(credential, group, interface, timeout)
        await _readable(call.fileno())
        return cls(call.result())

    def keys(self) -> AsyncIterator[Key]:
        """As Member.keys, for `async for`. Cancelling a wait loses no key."""
        return _AsyncKeys(self._native.events())

    async def leave(self) -> None:
        """As Member.leave."""
        call = self._native.leave()
        await _readable(call.fileno())
        call.result()

    async def __aenter__(self) -> AsyncMember:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class _AsyncKeys:
    """Not a generator, which a timeout around one wait would end."""

    def __init__(self, events: _native.Events) -> None:
        self._events = events
        # A loop keeps one reader for a descriptor.
        self._turn = asyncio.Lock()

    def __aiter__(self) -> _AsyncKeys:
        return self

    async def __anext__(self) -> Key:
        async with self._turn:
            try:
                while (key := self._events.take_key()) is None:
                    await _readable(self._events.fileno())
            except ClosedError:
                raise StopAsyncIteration from None
            return key


def _as_bytes(data: bytes | bytearray | memoryview) -> bytes:
    # A copy, since another thread could change a buffer while the GIL is released.
    return data if isinstance(data, bytes) else memoryview(data).tobytes()


def _wait(descriptor: int, timeout: float | None = None) -> None:
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    poll.poll(None if timeout is None else timeout * 1000)


async def _readable(descriptor: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
