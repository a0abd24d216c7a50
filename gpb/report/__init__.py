"""`gpb analyze --report`: the paper's figures from one file, as one page that needs no network."""
