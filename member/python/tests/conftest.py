"""A real gateway on loopback. The programs come from PATH."""

import json
import random
import socket
import subprocess

import pytest


def free_port(count=1):
    """The first of some ports in a row, below the kernel's ephemeral range and the test bed's."""
    while True:
        first = random.randrange(2000, 12000 - count)
        try:
            for port in range(first, first + count):
                for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM:
                    with socket.socket(type=kind) as trial:
                        trial.bind(("127.0.0.1", port))
            return first
        except OSError:
            pass


class Site:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.config = folder / "gw" / "rekeyd.toml"
        port = free_port(3)
        init = ["rekeyd", "init", folder / "gw", f"--listen=127.0.0.1:{port}", "--no-metrics"]
        subprocess.run([*init, f"--multicast-port={port + 1}"], check=True, capture_output=True)
        self.gateway = self.start("rekeyd", "--config", self.config, "run", ready="ready")
        self.control("group create feed")

    def start(self, *command, ready):
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        process = subprocess.Popen(command, text=True, bufsize=1, **streams)
        self.processes.append(process)
        seen = ""
        while ready not in seen:
            line = process.stderr.readline()
            assert line, seen
            seen += line
        return process

    def control(self, line):
        command = ["rekeyctl", "--config", self.config, "--json", *line.split()]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    def show(self):
        return json.loads(self.control("group show feed"))

    def credential(self, name):
        path = self.folder / f"{name}.cred"
        if not path.exists():
            self.control(f"credential issue {name} --out {path}")
        return path


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    site.control("member add feed alice bob carol dave")
    yield site
    for process in site.processes:
        process.kill()
        process.wait()
