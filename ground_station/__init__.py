"""The ground station: intake, archive, estimators and publishing. It never sees the truth."""
