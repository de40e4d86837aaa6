"""The package's exceptions. The native half raises them by name."""


class Error(Exception):
    """The base of this package's exceptions. A bad argument gives ValueError or TypeError."""


class CredentialError(Error):
    """The credential cannot be read, has expired, or is not for this gateway."""


class UnreachableError(Error):
    """No gateway gave an answer in time. It is worth trying again."""


class RefusedError(Error):
    """The gateway has no such group, or the name is not in it."""


class EvictedError(Error):
    """The member was evicted, or its credential revoked. Its keys are dropped for good."""


class KeyExpiredError(Error):
    """The key has reached its lifetime, and no gateway has given another yet."""


class ClosedError(Error):
    """The member was closed, has left the group, or was connected before a fork."""


class OpenError(Error):
    """A datagram was not opened. Anyone on the network can cause this, so drop it and go on."""


class EarlyError(OpenError):
    """The datagram's key has not come yet. Hold it briefly, and try again after the next key."""


class NoKeyError(OpenError):
    """The datagram's key is past its grace time, or this member never had it."""


class ReplayedError(OpenError):
    """The datagram was opened before, or is too far behind its sender's latest to tell."""


class NotAuthenticError(OpenError):
    """The datagram is damaged, forged, or not of this group."""
