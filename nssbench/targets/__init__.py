"""Inference problems: a prior and a likelihood, with whatever is known of the answer.

`target.Target` is the class, for users' problems and built-in ones alike. The built-in families are in
`synthetic/`, `bayesian/`, `particles/` and `gp/`. Each is a function that returns a `Target`, named by a
file in `presets/target/`. `stored` reads their data, truths and reference draws from `data/`.

Building a target is part of a cold start, so these modules compute in NumPy, and import scipy.stats or
GPJax only inside the functions that need them.
"""
