"""A TCP relay on loopback that can stall or delay its connections without closing them."""

import contextlib
import socket
import threading
import time


class Proxy:
    def __init__(self, target_port):
        self.delay_s = 0.0
        self._target_port, self._generation, self._sockets = target_port, 0, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def stall(self):
        """Connections that are open now swallow everything from here on. New ones work."""
        self._generation += 1

    def close(self):
        for each in (self._server, *self._sockets):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                far = socket.create_connection(("127.0.0.1", self._target_port))
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._relay, args=(*ends, self._generation), daemon=True).start()

    def _relay(self, source, sink, generation):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                time.sleep(self.delay_s)
                if generation == self._generation:
                    sink.sendall(data)
