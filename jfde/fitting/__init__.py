"""Identifying the parameters of an equation from measurements."""
