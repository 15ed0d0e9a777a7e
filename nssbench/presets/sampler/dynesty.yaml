_target_: nssbench.samplers.peers.dynesty.Dynesty
_about_:
  summary: dynesty's static sampler (needs the peers extra)
  label: dynesty
  colour: "#444444"
  marker: "p"
  library: dynesty
num_live: 500
termination: null  # null means the library's own stopping rule; a number means that of nss
num_steps: null  # a number, here or below, means that many random slices; null lets dynesty choose its method
steps_per_dimension: null
bound: multi  # the shape fitted to the live points: multi, single, balls, cubes or none
