"""The quick look of a running station: which stored packets it reads next, and the thread that it runs in."""
