"""Machine-readable descriptions of the link, generated from the tables that the code itself uses."""
