"""`gpb analyze`. Start at `file.py`."""
