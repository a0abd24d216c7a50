"""`gpb demo`: the four processes, and the terminal view of them."""
