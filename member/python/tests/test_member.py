import asyncio
import ctypes
import os
import signal
import socket
import struct
import sys
import threading
import time

import pytest

import rekey_member
from rekey_member import AsyncMember, Member

PATIENCE = 60


def connect(site, name):
    return Member.connect(site.credential(name), "feed", timeout=PATIENCE)


def test_talks_with_a_rust_member_until_it_is_evicted(site):
    pipe = ["rekey-member", "pipe", "--group=feed", "--credential", site.credential("bob")]
    bob = site.start(*pipe, ready="piping through")
    with connect(site, "alice") as alice, socket.socket(type=socket.SOCK_DGRAM) as link:
        address, index = alice.data_address, socket.if_nametoindex(alice.interface)
        request = struct.pack("4s4xi", socket.inet_aton(address[0]), index)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        link.bind(address)
        link.settimeout(PATIENCE)

        link.sendto(alice.seal(b"from Python\n"), address)
        assert bob.stdout.readline() == "from Python\n"
        assert alice.open(link.recv(2000)).is_own
        bob.stdin.write("from Rust\n")
        opened = alice.open(link.recv(2000))
        assert (opened.payload, opened.sequence, opened.is_own) == (b"from Rust\n", 0, False)
        assert (opened.epoch, len(opened.sender)) == (alice.key().epoch, 32)

        keys = alice.keys()
        site.control("member evict feed alice")
        with pytest.raises(rekey_member.EvictedError):
            list(keys)
        bob.stdin.write("after the eviction\n")
        with pytest.raises(rekey_member.EvictedError):
            alice.open(link.recv(2000))
        with pytest.raises(rekey_member.EvictedError):
            alice.seal(b"")


def test_failures_to_connect_say_what_happened(site):
    alice = site.credential("alice")
    for kind, words, credential, group, timeout in [
        (rekey_member.CredentialError, "absent.cred", site.folder / "absent.cred", "feed", 1),
        (rekey_member.CredentialError, "rekeyd.toml", site.config, "feed", 1),
        (rekey_member.RefusedError, "no such group", alice, "other", PATIENCE),
        (rekey_member.RefusedError, "not a member", site.credential("eve"), "feed", PATIENCE),
        (ValueError, "group name", alice, "a b", 1),
        (ValueError, "timeout", alice, "feed", -1),
        (ValueError, "timeout", alice, "feed", float("nan")),
    ]:
        with pytest.raises(kind, match=words):
            Member.connect(credential, group, timeout=timeout)
    site.gateway.kill()
    site.gateway.wait()
    with pytest.raises(rekey_member.UnreachableError):
        Member.connect(alice, "feed", timeout=0.1)


def test_datagrams_open_once_and_only_whole(site):
    with connect(site, "alice") as alice:
        largest = os.urandom(rekey_member.MAX_PAYLOAD_BYTES)
        for payload in b"", bytearray(b"array"), memoryview(b"a view")[2:], largest:
            datagram = alice.seal(payload)
            assert len(datagram) == len(payload) + rekey_member.OVERHEAD_BYTES
            with pytest.raises(rekey_member.NotAuthenticError):
                alice.open(datagram[:-1])
            assert alice.open(bytearray(datagram)).payload == payload
            with pytest.raises(rekey_member.ReplayedError):
                alice.open(datagram)
        for epoch, kind in (b"\xff", rekey_member.EarlyError), (b"\0", rekey_member.NoKeyError):
            with pytest.raises(kind):
                alice.open(datagram[:12] + epoch * 8 + datagram[20:])
        with pytest.raises(ValueError, match="limit"):
            alice.seal(largest + b"!")
        for wrong in "text", 5:
            with pytest.raises(TypeError):
                alice.seal(wrong)
    with pytest.raises(rekey_member.ClosedError):
        alice.seal(b"")


def test_keys_come_in_order_and_end_with_the_member(site):
    with connect(site, "alice") as alice, connect(site, "bob") as bob:
        keys, others = alice.keys(), bob.keys()
        first = next(keys)
        assert keys.get(0.01) is None
        assert (first.active_in, alice.grace) == (0, 2) and first.expires_in > 60
        assert first.export("a", 30) == next(others).export("a", 30) != first.export("b", 30)
        for length in -1, 8161:
            with pytest.raises(ValueError):
                first.export("a", length)

        site.control("group rotate feed")
        second = keys.get(PATIENCE)
        assert (second.epoch, second.fingerprint) == (first.epoch + 1, site.show()["fingerprint"])
        threading.Timer(0.05, alice.close).start()
        assert list(keys) == []
        bob.leave()
        assert [key.epoch for key in others] == [second.epoch]
        assert site.show()["members"] == 3


def test_asyncio_member_waits_without_holding_up_the_loop(site):
    async def follow():
        credential = site.credential("alice")
        site.gateway.send_signal(signal.SIGSTOP)
        asyncio.get_running_loop().call_later(0.1, site.gateway.send_signal, signal.SIGCONT)
        async with await AsyncMember.connect(credential, "feed", timeout=PATIENCE) as alice:
            assert alice.open(alice.seal(b"hello")).payload == b"hello"
            keys = alice.keys()
            first = await anext(keys)
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(anext(keys), 0.01)
            site.control("group rotate feed")
            assert (await anext(keys)).epoch == first.epoch + 1
            site.control("member evict feed alice")
            with pytest.raises(rekey_member.EvictedError):
                await anext(keys)
        async with await AsyncMember.connect(site.credential("bob"), "feed") as bob:
            keys = bob.keys()
            await bob.leave()
            assert len([key async for key in keys]) == 1

    asyncio.run(asyncio.wait_for(follow(), PATIENCE))


def test_renewal_that_cannot_be_saved_shows_until_it_has_been(site):
    def wait_until_saved_is(expected):
        deadline = time.monotonic() + PATIENCE
        while alice.credential_saved != expected:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    folder, away = site.folder / "credentials", site.folder / "away"
    folder.mkdir()
    site.control(f"credential issue alice --renewable --lifetime 6s --out {folder}/alice")
    first = (folder / "alice").read_text()
    with Member.connect(folder / "alice", "feed", timeout=PATIENCE) as alice:
        folder.rename(away)
        wait_until_saved_is(False)
        away.rename(folder)
        wait_until_saved_is(True)
        assert (folder / "alice").read_text() != first


def test_signal_interrupts_connecting(site):
    # A shell's background job starts with SIGINT ignored, and then Python sets no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    credential = site.credential("alice")
    site.gateway.send_signal(signal.SIGSTOP)
    threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        Member.connect(credential, "feed", timeout=PATIENCE)
    assert time.monotonic() - started < PATIENCE / 2


def test_sealing_a_large_payload_releases_the_gil(site):
    with connect(site, "alice") as alice:
        go, ran, interval = threading.Event(), [], sys.getswitchinterval()
        sys.setswitchinterval(10 * PATIENCE)
        try:
            threading.Thread(target=lambda: ran.append(go.wait())).start()
            go.set()
            deadline = time.monotonic() + PATIENCE
            while not ran and time.monotonic() < deadline:
                alice.seal(bytes(60_000))
            assert ran
        finally:
            sys.setswitchinterval(interval)


# The second is the fork of a server that embeds Python, which runs none of Python's hooks.
@pytest.mark.parametrize("fork", [os.fork, ctypes.PyDLL(None).fork], ids=["python", "c"])
def test_forked_child_cannot_seal_and_does_not_disturb_its_parent(site, fork):
    with connect(site, "alice") as alice:
        keys = alice.keys()
        first = next(keys)
        if (child := fork()) == 0:
            try:
                alice.seal(b"")
            except rekey_member.ClosedError as error:
                alice.close()
                os._exit(0 if "fork" in str(error) else 1)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        site.control("group rotate feed")
        assert keys.get(PATIENCE).epoch == first.epoch + 1
