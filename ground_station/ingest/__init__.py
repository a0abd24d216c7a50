"""Check, store, acknowledge. No estimator runs here."""
