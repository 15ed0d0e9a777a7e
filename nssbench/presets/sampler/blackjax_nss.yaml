_target_: nssbench.samplers.peers.blackjax.BlackjaxNSS
_about_:
  summary: BlackJAX's nested slice sampler
  label: BlackJAX NSS
  colour: "#56B4E9"
  marker: "D"
num_live: 1000  # m
num_delete: 100  # k
termination: -3.0  # stop when ln(remaining evidence / evidence so far) is below this
num_steps: null  # p; null means steps_per_dimension × d
steps_per_dimension: 1
replay: false  # true repeats the run over a pilot's schedule, as one lax.scan
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
