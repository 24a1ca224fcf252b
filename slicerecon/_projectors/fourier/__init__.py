"""The Fourier pair: projection by the projection-slice theorem, in N^2 log N."""
