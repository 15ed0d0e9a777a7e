_target_: nssbench.samplers.plus.sampler.NSSPlus
_about_:
  summary: Our nested sampler, which keeps small modes, tunes itself and refines ln Z; the default
  label: NSS+
  colour: "#D55E00"
  marker: "*"
num_live: 750  # m
num_delete: null  # k; null means two thirds of num_live
num_scouts: null  # points that keep small modes alive; null means a third of num_live
termination: -3.0  # stop when ln(remaining evidence / evidence so far) is below this
jumps: true  # false leaves slice steps only
climbers: true  # false leaves out the search for modes that the live points lost
gradients: true  # false never differentiates the likelihood
refine: true  # false leaves out the bridge-sampling stage
max_passes: 3  # each pass has chains three times as long as the last
tolerance: null  # the error of ln Z to stop at; null means 0.0015 to 0.015, or up to 0.25 if chains mix slowly
hints: null  # a list of known peaks or guesses, each shaped like a draw from the prior
costly: false  # true spends the sampler's own time to save likelihood calls
slice_form: auto  # flat, blocks or ahead; auto chooses from the device and the load
