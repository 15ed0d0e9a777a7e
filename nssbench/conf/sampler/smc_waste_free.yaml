_target_: nssbench.samplers.smc.waste_free.WasteFree
_about_:
  summary: Waste-free SMC with HMC, tuned apart from the particles that it moves
  label: SMC-WF
  colour: "#AA4499"
  marker: "8"
num_particles: 2000  # chains; an eighth as many scouts tune them
num_steps: 8  # transitions of each chain at each temperature, all of which are kept
max_leapfrog: 24  # the scouts choose the leapfrog steps of a transition, up to this
target_ess: 0.8  # the share of the ESS that each step of β keeps
max_temperatures: 2000
