"""A load for nginx: many clients fetch a compressed page at once, and stay connected.

Usage: slow_clients.py SOCKET CLIENTS. A child holds the connections until it is ended.
"""

import http.client
import os
import signal
import socket
import sys


def ask(path: str) -> tuple[http.client.HTTPConnection, http.client.HTTPResponse]:
    client = http.client.HTTPConnection("localhost")
    client.sock = socket.socket(socket.AF_UNIX)
    client.sock.connect(path)
    client.request("GET", "/page", headers={"Accept-Encoding": "gzip"})
    return client, client.getresponse()


if __name__ == "__main__":
    clients = [ask(sys.argv[1]) for _ in range(int(sys.argv[2]))]
    if not all(reply.status == http.HTTPStatus.OK and reply.read() for _, reply in clients):
        sys.exit("nginx did not send the page")
    if os.fork() == 0:
        signal.pause()
