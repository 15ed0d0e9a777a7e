_target_: nssbench.samplers.peers.jaxns.Jaxns
_about_:
  summary: JAXNS's nested slice sampler (needs the peers extra)
  label: JAXNS
  colour: "#999933"
  marker: "X"
  library: jaxns
num_live: null  # null means JAXNS's own choice, 30 × d
termination: null  # null means the library's own stopping rule; a number sets its dlogZ to stop about as nss does
num_steps: null  # slices for a new point; null means steps_per_dimension × d
steps_per_dimension: 5
num_chains: null  # chains in a batch; null means JAXNS's own choice, 10 × d and at most num_live
