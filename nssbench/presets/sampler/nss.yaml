_target_: nssbench.samplers.nested.samplers.NSS
_about_:
  summary: Nested Slice Sampling, the paper's method
  label: NSS
  colour: "#0072B2"
  marker: "o"
num_live: 1000  # m
num_delete: 100  # k
termination: -3.0  # stop when ln(remaining evidence / evidence so far) is below this
as_published: false  # true runs the paper's algorithm to the letter
num_steps: null  # p; null means steps_per_dimension × d
steps_per_dimension: null  # with null here too, the run chooses p
max_rounds: 6  # the longest chain that it may choose, in multiples of the paper's
replay: false  # true repeats the run over a pilot's schedule, as one lax.scan
width: 2.0  # the first bracket's Mahalanobis length, or `optimal`
max_widths: 10  # the stepping-out cap, split at random between the two sides
max_shrinks: 100  # the shrinkage cap, after which the move is null
slice_form: auto  # flat, blocks or ahead; auto chooses from the device and the load
