"""The samplers. Each is a class of settings, derived from `sampler.Sampler`, with a YAML file of defaults.

`driver` compiles, times and saves a run, and `kernels` holds the Markov kernels. The outer loops are in
`nested`, `smc`, `chains`, `parallel_tempering`, `neural` and `plus`. `peers` wraps other libraries'
samplers, and `plugin` a user's own.
"""
