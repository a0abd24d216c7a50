"""The `gpb_mission` fixture."""
