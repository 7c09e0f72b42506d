"""Constrained matrix and tensor factorization by AO-ADMM."""
