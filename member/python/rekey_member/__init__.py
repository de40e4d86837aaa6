"""Follow the key of a rekeyd group, and encrypt with it.

    with rekey_member.Member.connect("alice.cred", "prices") as member:
        datagram = member.seal(b"EURUSD 1.0841")
        payload = member.open(datagram).payload

AsyncMember is the same for asyncio. The group key keeps outsiders out. It does not tell members
apart: any member can seal a datagram in another's name.
"""

from ._errors import (
    ClosedError,
    CredentialError,
    EarlyError,
    Error,
    EvictedError,
    KeyExpiredError,
    NoKeyError,
    NotAuthenticError,
    OpenError,
    RefusedError,
    ReplayedError,
    UnreachableError,
)
from ._member import AsyncMember, Keys, Member
from ._native import MAX_PAYLOAD_BYTES, OVERHEAD_BYTES, Key, Opened

__all__ = [
    "MAX_PAYLOAD_BYTES",
    "OVERHEAD_BYTES",
    "AsyncMember",
    "ClosedError",
    "CredentialError",
    "EarlyError",
    "Error",
    "EvictedError",
    "Key",
    "KeyExpiredError",
    "Keys",
    "Member",
    "NoKeyError",
    "NotAuthenticError",
    "OpenError",
    "Opened",
    "RefusedError",
    "ReplayedError",
    "UnreachableError",
]
