_target_: nssbench.samplers.peers.nautilus.Nautilus
_about_:
  summary: nautilus's importance nested sampler with neural bounds (needs the peers extra)
  label: nautilus
  colour: "#AA4499"
  marker: "d"
  library: nautilus-sampler
num_live: 2000
min_ess: 10000  # it samples up to this effective sample size
num_networks: 4  # trained for each bound; 0 leaves plain ellipsoids
discard_exploration: false  # true drops the points that shaped the bounds, for an unbiased ln Z
