"""A ground station's HTTP side: its history and its metrics, in a process of their own."""
