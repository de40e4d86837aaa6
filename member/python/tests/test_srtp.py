"""The SRTP example as separate processes, fed and read through loopback ports."""

import runpy
import socket
import struct
import sys
from pathlib import Path

from conftest import free_port

from rekey_member import Member

EXAMPLE = Path(__file__).parents[1] / "examples" / "srtp.py"
PATIENCE = 60


class Stream:
    """Each packet must reach every receiver before the next is sent, so none can be lost unseen."""

    def __init__(self, site):
        self.site, self.port, self.receivers, self.index = site, free_port(), {}, 65_530
        self.start("send", "alice", f"udpsrc address=127.0.0.1 port={self.port} caps={CAPS}")
        self.input = socket.socket(type=socket.SOCK_DGRAM)

    def start(self, role, name, pipeline):
        credential = self.site.credential(name)
        command = [sys.executable, EXAMPLE, role, credential, "feed", pipeline]
        return self.site.start(*command, ready="playing")

    def add_receiver(self, name):
        output = self.receivers[name] = socket.socket(type=socket.SOCK_DGRAM)
        output.bind(("127.0.0.1", 0))
        output.settimeout(PATIENCE)
        port = output.getsockname()[1]
        return self.start("receive", name, f"udpsink host=127.0.0.1 port={port} sync=0")

    def send(self, step):
        self.index += step
        header = struct.pack("!BBHII", 0x80, 96, self.index % 65536, self.index % 2**32, 7)
        packet = header + b"picture %d" % self.index
        self.input.sendto(packet, ("127.0.0.1", self.port))
        for output in self.receivers.values():
            assert output.recv(2000) == packet
        return packet


CAPS = "application/x-rtp,ssrc=(uint)7"


def test_no_packet_is_lost_through_rekeys_and_wraps_and_the_evicted_decodes_nothing(site):
    example, stream = runpy.run_path(str(EXAMPLE)), Stream(site)
    stream.add_receiver("bob")
    carol = stream.add_receiver("carol")
    # What Carol would do if she were hostile: keep her key, and go on listening.
    hostile = Member.connect(site.credential("carol"), "feed")
    tap = example["open_socket"](hostile)
    tap.settimeout(PATIENCE)

    def send(step=1):
        plain, protected = stream.send(step), tap.recv(2000)
        assert b"picture" not in protected
        return plain, protected, int.from_bytes(protected[-16:-8], "big")

    def send_until_the_key_is_in_use(step):
        epoch = site.show()["epoch"]
        for _ in range(100_000):
            if (sent := send(step))[2] == epoch:
                return sent
        raise AssertionError("the sender never took up the key")

    for rekey in range(20):
        site.control("group rotate feed")
        send_until_the_key_is_in_use(step=[1, 997][rekey % 2])

    # Dave is a member already, so his start brings no new key. The number wraps under this one.
    for _ in range(100):
        send(3000)
    stream.add_receiver("dave")
    plain, protected, _ = send()
    kept = hostile.key()
    decoded = example["Decoder"](kept, protected[-16:]).decode(protected)
    assert decoded.extract_dup(0, decoded.get_size()) == plain

    # Neither a replay nor a forgery may come out before the next packet.
    for junk in protected, protected[:-1] + b"\0\1", protected[:8] + b"ssrc" + protected[12:], b"":
        tap.sendto(junk, hostile.data_address)
        tap.recv(2000)
    send()

    site.control("member evict feed carol")
    assert carol.wait(PATIENCE) == 3
    del stream.receivers["carol"]
    send_until_the_key_is_in_use(step=1)
    for _ in range(20):
        _, protected, _ = send()
        assert example["Decoder"](kept, protected[-16:]).decode(protected) is None
