"""Protects a GStreamer RTP stream with SRTP, under the keys of a rekeyd group.

    python3 srtp.py send alice.cred tv 'videotestsrc is-live=1 ! vp8enc deadline=1 ! rtpvp8pay'
    python3 srtp.py receive bob.cred tv 'capsfilter caps=application/x-rtp,media=video,\\
    clock-rate=90000,encoding-name=VP8 ! rtpvp8depay ! vp8dec ! videoconvert ! autovideosink'

Each packet's MKI is the epoch (8 bytes) and a random tail (8), and its master key is exported under
a label that holds the MKI. The sender draws a new tail at each epoch, and whenever the sequence
number wraps. Since srtpenc sets its rollover counter to 0 at a new key, the counter is then always
0, and a receiver that joins late need not be told it. Nor do two senders, or two runs of one, ever
share a key, whatever their SSRCs. The receiver keeps one srtpdec for each MKI, so that no change of
key clears a replay window.
"""

from __future__ import annotations

import argparse
import os
import select
import socket
import struct
import sys
import time
from dataclasses import dataclass, field

import gi

from rekey_member import Error, EvictedError, Key, Member

gi.require_version("Gst", "1.0")
from gi.repository import Gio, GLib, Gst  # noqa: E402

Gst.init(None)

CIPHER = "aes-256-gcm"
KEY_AND_SALT_BYTES = 32 + 12
MKI_BYTES = 16


def master_key(key: Key, mki: bytes) -> bytes:
    return key.export(f"srtp {mki.hex()}", KEY_AND_SALT_BYTES)


class Decoder:
    """One srtpdec with one key, driven a packet at a time."""

    def __init__(self, key: Key, mki: bytes) -> None:
        caps = Gst.Caps.from_string(
            f"application/x-srtp, srtp-key=(buffer){master_key(key, mki).hex()}, "
            f"mki=(buffer){mki.hex()}, srtp-cipher={CIPHER}, srtcp-cipher={CIPHER}, "
            "srtp-auth=(string)null, srtcp-auth=(string)null"
        )
        # srtpdec 1.22 passes on the ciphertext of a buffer that is shared, as Python's are.
        # In this mode `identity` gives it a copy of its own.
        self._bin = Gst.parse_launch(
            "identity name=in single-segment=1 ! decoder.rtp_sink srtpdec name=decoder "
            "decoder.rtp_src ! appsink name=out sync=0 async=0"
        )
        self._in = self._bin.get_by_name("in").get_static_pad("sink")
        self._out = self._bin.get_by_name("out")
        self._bin.get_by_name("decoder").connect("request-key", lambda *_: caps.copy())
        self._bin.set_state(Gst.State.PLAYING)
        segment = Gst.Segment()
        segment.init(Gst.Format.TIME)
        self._in.send_event(Gst.Event.new_stream_start(mki.hex()))
        self._in.send_event(Gst.Event.new_caps(Gst.Caps.from_string("application/x-srtp")))
        self._in.send_event(Gst.Event.new_segment(segment))
        self._ssrc: bytes | None = None

    def decode(self, packet: bytes) -> Gst.Buffer | None:
        """The RTP packet, unless this one is forged or a replay."""
        # srtpdec would keep a stream for every SSRC that anyone made up.
        if self._ssrc not in (None, packet[8:12]):
            return None
        self._in.chain(Gst.Buffer.new_wrapped(packet))
        if (sample := self._out.emit("try-pull-sample", 0)) is None:
            return None
        self._ssrc = packet[8:12]
        return sample.get_buffer().copy()

    def close(self) -> None:
        self._bin.set_state(Gst.State.NULL)


@dataclass
class Held:
    key: Key
    grace_ends: float = float("inf")
    decoders: dict[bytes, Decoder] = field(default_factory=dict)


class KeyRing:
    """The keys in use, by epoch, from the oldest."""

    def __init__(self, member: Member) -> None:
        self.held: dict[int, Held] = {}
        self.keys = member.keys()
        self._member = member

    def update(self) -> None:
        now = time.monotonic()
        while key := self.keys.get(0):
            for held in self.held.values():
                if held.key.epoch != key.epoch:
                    held.grace_ends = min(held.grace_ends, now + self._member.grace)
            self.held.setdefault(key.epoch, Held(key)).key = key
        for epoch, held in list(self.held.items()):
            if held.grace_ends <= now or held.key.expires_in == 0:
                for decoder in self.held.pop(epoch).decoders.values():
                    decoder.close()

    def for_sending(self) -> Key | None:
        keys = [held.key for held in self.held.values()]
        active = [key for key in keys if key.active_in == 0]
        return active[-1] if active else next(iter(keys), None)

    def decode(self, packet: bytes) -> Gst.Buffer | None:
        # With GCM the MKI ends the packet.
        mki = packet[-MKI_BYTES:]
        if (held := self.held.get(int.from_bytes(mki[:8], "big"))) is None:
            return None
        if mki in held.decoders:
            return held.decoders[mki].decode(packet)
        decoder = Decoder(held.key, mki)
        if (buffer := decoder.decode(packet)) is None:
            decoder.close()
        else:
            held.decoders[mki] = decoder
        return buffer


def send(member: Member, source: str) -> None:
    # `identity` splits lists of packets, so that the key can change between any two.
    pipeline = Gst.parse_launch(
        f"{source} ! identity name=plain ! srtpenc name=encoder random-key=1 rtp-cipher={CIPHER} "
        f"rtcp-cipher={CIPHER} rtp-auth=null rtcp-auth=null ! udpsink name=out auto-multicast=0"
    )
    encoder, out = pipeline.get_by_name("encoder"), pipeline.get_by_name("out")
    (host, port), link = member.data_address, open_socket(member)
    slot = "socket" if link.family == socket.AF_INET else "socket-v6"
    out.set_property(slot, Gio.Socket.new_from_fd(link.detach()))
    out.set_property("host", host)
    out.set_property("port", port)
    ring, stream, last_sequence = KeyRing(member), (0, b""), sys.maxsize

    def choose_key(_: Gst.Pad, probe: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
        nonlocal stream, last_sequence
        try:
            ring.update()
        except Error:
            ring.held.clear()
        if (key := ring.for_sending()) is None:
            return Gst.PadProbeReturn.DROP
        header = probe.get_buffer().extract_dup(0, 12)
        sequence, ssrc = int.from_bytes(header[2:4], "big"), header[8:12]
        if (key.epoch, ssrc) != stream or sequence <= last_sequence:
            mki = key.epoch.to_bytes(8, "big") + os.urandom(MKI_BYTES - 8)
            encoder.set_property("key", Gst.Buffer.new_wrapped(master_key(key, mki)))
            encoder.set_property("mki", Gst.Buffer.new_wrapped(mki))
        stream, last_sequence = (key.epoch, ssrc), sequence
        return Gst.PadProbeReturn.OK

    plain = pipeline.get_by_name("plain").get_static_pad("src")
    plain.add_probe(Gst.PadProbeType.BUFFER, choose_key)
    keys = member.keys()
    try:
        start(pipeline)
        while is_running(pipeline):
            keys.get(0.2)
    finally:
        pipeline.set_state(Gst.State.NULL)


def receive(member: Member, sink: str) -> None:
    pipeline = Gst.parse_launch(f"appsrc name=in is-live=1 format=time do-timestamp=1 ! {sink}")
    into, link, ring = pipeline.get_by_name("in"), open_socket(member), KeyRing(member)
    try:
        start(pipeline)
        while is_running(pipeline):
            ready, _, _ = select.select([link.fileno(), ring.keys.fileno()], [], [], 0.2)
            ring.update()
            if link.fileno() in ready and (buffer := ring.decode(link.recv(65536))) is not None:
                into.emit("push-buffer", buffer)
    finally:
        pipeline.set_state(Gst.State.NULL)


def open_socket(member: Member) -> socket.socket:
    """A socket that sends to and hears the group's data address, on the member's interface."""
    (host, port), index = member.data_address, socket.if_nametoindex(member.interface)
    link = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    address = socket.inet_pton(link.family, host)
    if link.family == socket.AF_INET:
        link.bind((host, port))
        request = struct.pack("4s4xi", address, index)
        link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
    else:
        link.bind((host, port, 0, index))
        request = struct.pack("16sI", address, index)
        link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
    return link


def start(pipeline: Gst.Pipeline) -> None:
    pipeline.set_state(Gst.State.PLAYING)
    print("playing", file=sys.stderr, flush=True)


def is_running(pipeline: Gst.Pipeline) -> bool:
    message = pipeline.get_bus().pop_filtered(Gst.MessageType.EOS | Gst.MessageType.ERROR)
    if message is not None and message.type == Gst.MessageType.ERROR:
        raise message.parse_error().gerror
    return message is None


def main() -> int:
    parser = argparse.ArgumentParser(description="SRTP under the keys of a rekeyd group")
    parser.add_argument("role", choices=["send", "receive"])
    parser.add_argument("credential")
    parser.add_argument("group")
    parser.add_argument("pipeline", help="what makes the RTP packets, or what takes them")
    arguments = parser.parse_args()
    try:
        with Member.connect(arguments.credential, arguments.group) as member:
            (send if arguments.role == "send" else receive)(member, arguments.pipeline)
    except (Error, GLib.Error, OSError, ValueError) as error:
        print(f"srtp: {error}", file=sys.stderr)
        return 3 if isinstance(error, EvictedError) else 1
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main())
