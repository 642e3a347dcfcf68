"""The law of a Lévy process at one time, by Fourier inversion, and its fit to data."""
