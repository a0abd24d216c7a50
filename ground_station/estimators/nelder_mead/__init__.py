"""The paper's nanohertz method: its cost J2, its simplex, and the fit that joins them."""
