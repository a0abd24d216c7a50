"""The embedded broker, and its subscribe-only WebSocket port."""
