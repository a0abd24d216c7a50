"""The polhode's shape, the trapped flux and the scale factor. Start at `survey.py`; docs/flux.md has the method."""
