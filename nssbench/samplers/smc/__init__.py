"""Sequential Monte Carlo with adaptive tempering, and annealed importance sampling.

`loop.tempered_smc` is the outer loop. The classes in `samplers` each give it an inner kernel.
`waste_free` is a stronger SMC with a loop of its own, and `tempering` has what the two loops share.
"""
