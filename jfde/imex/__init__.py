"""The paper's method: fixed steps, by Picard iteration on an epsilon-circulant FFT kernel."""
