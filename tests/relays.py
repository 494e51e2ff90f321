"""A line to a real server that a test can cut, which is quicker than stopping the server."""

import socket
import threading
from contextlib import contextmanager, suppress

import httpx


class Relay:
    def __init__(self, listener, url):
        self.listener, self.port, self.state, self.open = listener, httpx.URL(url).port, "up", []
        self.url = str(httpx.URL(url).copy_with(port=listener.getsockname()[1]))

    def cut(self):
        self.state = "down"
        for each in self.open:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def silence(self):
        self.state = "silent"

    def mend(self):
        self.state = "up"

    def accept(self):
        with suppress(OSError):
            while near := self.listener.accept()[0]:
                if self.state == "down":
                    near.close()
                    continue
                self.open += [near, far := socket.create_connection(("127.0.0.1", self.port))]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, target):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if self.state == "up":
                    target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


@contextmanager
def relayed(url):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = Relay(listener, url)
        threading.Thread(target=relay.accept, daemon=True).start()
        try:
            yield relay
        finally:
            relay.cut()
            listener.shutdown(socket.SHUT_RDWR)
            for each in relay.open:
                each.close()
