"""The numerical parts that both methods use."""
