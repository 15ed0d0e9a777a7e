"""Scores samples against what a target knows of its answer, whichever sampler or file they came from.

`scorer.Scorer` gives the metrics and their floors, and `bounds` the ELBO, the EUBO and the other scores of a
sampler's own density. Both evaluate the target through `densities.Density`. `protocols` scores as other
papers do. `analysis` joins them, for a fresh result and for a stored one. `certificates` keeps
what `nssbench certify` has found, and `submissions/` reads other programs' samples.
"""
