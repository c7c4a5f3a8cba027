"""server.py serve|daemon|ask [REQUEST]: a server on loopback, and its client.

The port is in the file `port`. On the request `work`, a child of the server spends processor time
and fills memory, and then keeps only a part of it.
"""

import mmap
import os
import signal
import socket
import sys
import time
from pathlib import Path

CPU_SECONDS = 0.2
PEAK_MIB = 96
KEPT_MIB = 32


def filled(mib: int) -> mmap.mmap:
    memory = mmap.mmap(-1, mib << 20, flags=mmap.MAP_PRIVATE)
    for offset in range(0, len(memory), mmap.PAGESIZE):
        memory[offset] = 1
    return memory


def work(client: socket.socket) -> None:
    while time.process_time() < CPU_SECONDS:
        pass
    with filled(KEPT_MIB):
        with filled(PEAK_MIB - KEPT_MIB):
            time.sleep(0.5)  # the peak is only sampled
        client.sendall(b".")
        signal.pause()


def serve() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        Path("draft").write_text(str(listener.getsockname()[1]))
        os.rename("draft", "port")
        while True:
            with listener.accept()[0] as client:
                request = client.recv(16)
                if request == b"crash":
                    sys.exit("out of luck")
                if request != b"work":
                    client.sendall(b".")
                elif os.fork() == 0:
                    work(client)


def ask(request: str) -> None:
    with socket.create_connection(("127.0.0.1", int(Path("port").read_text()))) as server:
        server.sendall(request.encode())
        if not server.recv(1):
            signal.pause()


if __name__ == "__main__":
    if sys.argv[1] == "ask":
        ask(sys.argv[2])
    elif sys.argv[1] == "serve":
        serve()
    elif os.fork() == 0:
        os.setsid()
        serve()
