"""Lyapunov equations and spectra on arrays. The Schur/Hurwitz difference lives here."""
