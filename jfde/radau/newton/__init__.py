"""The simplified Newton iteration on the stages."""
