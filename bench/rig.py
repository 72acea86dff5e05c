"""The parts that the benchmark runs on: an sshd on loopback, and a relay in front of it."""

import collections
import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator


@dataclass(frozen=True)
class Link:
    """A network as the relay plays it."""

    round_trip: float
    bits_per_second: float
    # How many seconds of data it takes ahead of the line. A real path may buffer megabytes.
    buffer: float = 0.02


class Relay:
    """Passes connections on to a port, delayed and at a limited rate, and counts their bytes."""

    def __init__(self, target: int, link: Link) -> None:
        self.target, self.link, self.bytes = target, link, 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.acceptor = threading.Thread(target=self.accept, daemon=True)
        self.acceptor.start()

    def close(self) -> None:
        """Closing alone would leave the thread waiting on a descriptor that the next relay gets."""
        self.listener.shutdown(socket.SHUT_RDWR)
        self.acceptor.join()
        self.listener.close()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                far = socket.create_connection(("127.0.0.1", self.target))
                for source, sink in (near, far), (far, near):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.carry, args=(source, sink), daemon=True).start()

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        """One direction. The line takes each piece when it is free, and delivers it later."""
        flying: collections.deque[tuple[float, bytes]] = collections.deque()
        waiting = threading.Semaphore(0)

        def deliver() -> None:
            with contextlib.suppress(OSError):
                while waiting.acquire():
                    due, piece = flying.popleft()
                    time.sleep(max(0.0, due - time.monotonic()))
                    if not piece:
                        return sink.shutdown(socket.SHUT_WR)
                    sink.sendall(piece)

        threading.Thread(target=deliver, daemon=True).start()
        piece_size, free_at, piece = max(8192 if self.link.buffer < 1 else 256 << 10, int(self.link.bits_per_second / 8000)), 0.0, b" "
        while piece:
            try:
                piece = source.recv(piece_size)
            except OSError:
                piece = b""
            self.bytes += len(piece)
            free_at = max(free_at, time.monotonic()) + len(piece) * 8 / self.link.bits_per_second
            flying.append((free_at + self.link.round_trip / 2, piece))
            waiting.release()
            time.sleep(max(0.0, free_at - time.monotonic() - self.link.buffer))


class Rig:
    """Any host name reaches the sshd, through the `ssh` that `environment` puts first on PATH."""

    def __init__(self, home: Path, port: int, key_exchange: str) -> None:
        self.home, self.port, self.key_exchange, self.aliases = home, port, key_exchange, ""
        self.environment = {**os.environ, "PATH": f"{home}/bin:{os.environ['PATH']}", "HOME": str(home),
                            "XDG_STATE_HOME": f"{home}/state", "UNISON": f"{home}/unison"}
        for name in "RSH", "RDIST_RSH":
            self.environment.pop(name, None)
        self.route(port)

    def route(self, port: int) -> None:
        (self.home / "ssh_config").write_text(
            f"HostName 127.0.0.1\nPort {port}\nIdentityFile {self.home}/key\nIdentitiesOnly yes\n"
            f"HostKeyAlias bench\nUserKnownHostsFile {self.home}/known\nCiphers aes128-gcm@openssh.com\n"
            f"KexAlgorithms {self.key_exchange}\n{self.aliases}")

    @contextlib.contextmanager
    def through(self, link: Link | None) -> Iterator[Relay | None]:
        relay = Relay(self.port, link) if link else None
        self.route(relay.port if relay else self.port)
        try:
            yield relay
        finally:
            self.route(self.port)
            if relay:
                relay.close()


@contextlib.contextmanager
def start(home: Path, key_exchange: str) -> Iterator[Rig]:
    (home / "bin").mkdir(parents=True)
    for key in "key", "host":
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / key], check=True)
    (home / "known").write_text("bench " + (home / "host.pub").read_text())
    (home / "bin/ssh").write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {home}/ssh_config "$@"\n')
    (home / "bin/ssh").chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # A home of its own keeps the user's shell start-up files out of the measurement.
    (home / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nAuthorizedKeysFile {home}/key.pub\n"
        f"AllowUsers {getpass.getuser()}\nStrictModes no\nUsePAM no\nPidFile none\nMaxStartups 100\nAcceptEnv LC_HOST\n"
        f"SetEnv HOME={home} XDG_STATE_HOME={home}/state UNISON={home}/unison-far\n")
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    program = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin") or "sshd"
    sshd = subprocess.Popen([program, "-D", "-f", home / "sshd_config", "-E", home / "sshd.log"])
    try:
        rig = Rig(home, port, key_exchange)
        for _ in range(50):
            if subprocess.run(["ssh", "h", "true"], env=rig.environment, capture_output=True).returncode == 0:
                break
            time.sleep(0.1)
        else:
            raise SystemExit(f"the sshd does not let us in:\n{(home / 'sshd.log').read_text()}")
        yield rig
    finally:
        sshd.terminate()
        sshd.wait()
