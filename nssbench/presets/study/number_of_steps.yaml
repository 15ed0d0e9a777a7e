summary: The theory of the slice width against simulations with the real kernel
figures: [number_of_steps, std-number-of-steps]
measurements:
  - {measurement: cost_on_a_chord}
  - {measurement: cost_in_bodies, measurement.dimension: [2, 4, 10, 30, 100, 300, 1000]}
