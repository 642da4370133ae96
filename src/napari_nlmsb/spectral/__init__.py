"""Operators, responses, Chebyshev series and eigenpairs. Private."""
