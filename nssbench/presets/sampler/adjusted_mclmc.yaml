_target_: nssbench.samplers.chains.microcanonical.AdjustedMicrocanonical
_about_:
  summary: The Metropolis-adjusted microcanonical sampler with window adaptation; no ln Z
  label: MAMS
  colour: "#44AA99"
  marker: "d"
num_draws: 10000  # for each chain
num_warmup: 1000
num_chains: 1
target_acceptance: 0.9
length_factor: 1.3  # a trajectory's mean length over √d, in the coordinates that the mass matrix whitens
max_steps: 512  # the most integrator steps in a trajectory; each takes two gradients
