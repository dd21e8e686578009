"""Fitting laws to measured files: relaxation, creep, oscillation and impedance."""
