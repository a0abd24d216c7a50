"""Our phase-connected fit, which needs no ephemeris."""
