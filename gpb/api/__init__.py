"""A ground station's HTTP side: its history and its metrics, in a process of their own."""

HEARTBEAT = "serving"  # the line that the server's event loop prints each second
