_target_: nssbench.samplers.peers.dynesty.DynamicDynesty
_about_:
  summary: dynesty's dynamic sampler (needs the peers extra)
  label: dynesty (dynamic)
  colour: "#888888"
  marker: "H"
  library: dynesty
num_live: 500  # in the first run, and in each batch
bound: multi  # the shape fitted to the live points: multi, single, balls, cubes or none
min_ess: null  # batches are added up to this effective sample size; null means 10,000, or d² if that is more
