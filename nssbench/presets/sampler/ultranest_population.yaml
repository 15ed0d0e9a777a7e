_target_: nssbench.samplers.peers.ultranest.UltraNestPopulation
_about_:
  summary: UltraNest's vectorised slice sampler (needs the peers extra)
  label: UltraNest (PopSliceSampler)
  colour: "#882255"
  marker: "P"
  library: ultranest
num_live: 400  # the fewest; it adds more to reach its goals
termination: null  # null means the library's own stopping rule; a number means that of nss, and a fixed population
num_steps: null  # slice steps for a new point; null means steps_per_dimension × d
steps_per_dimension: 2
region: MLFriends  # or RobustEllipsoidRegion, or SimpleRegion, which costs least
num_walkers: null  # chains that share a likelihood call; null means a tenth of num_live
