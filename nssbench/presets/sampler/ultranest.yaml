_target_: nssbench.samplers.peers.ultranest.UltraNest
_about_:
  summary: UltraNest's slice sampler (needs the peers extra)
  label: UltraNest (SliceSampler)
  colour: "#332288"
  marker: "<"
  library: ultranest
num_live: 400  # the fewest; it adds more to reach its goals
termination: null  # null means the library's own stopping rule; a number means that of nss, and a fixed population
num_steps: null  # slice steps for a new point; null means steps_per_dimension × d
steps_per_dimension: 2
region: MLFriends  # or RobustEllipsoidRegion, or SimpleRegion, which costs least
