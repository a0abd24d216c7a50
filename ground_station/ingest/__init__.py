"""Ingest, which checks, stores and acknowledges packets. No estimator runs here."""
