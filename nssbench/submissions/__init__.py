"""Reads the samples that another program made, as people save them. Imports no JAX."""
