description: A and B split, were apart, and have exchanged migrants for the last share of the time.
time_units: generations
metadata:
  priors:
    size_A: LogUniform(100, 1e5)
    size_B: LogUniform(100, 1e5)
    size_ancestral: LogUniform(100, 1e5)
    split_time: LogUniform(10, 1e5)
    migrants_to_A: LogUniform(0.01, 10)  # Individuals in each generation.
    migrants_to_B: LogUniform(0.01, 10)
    contact_share: Uniform(0, 1)
demes:
  - {name: ancestral, epochs: [{start_size: size_ancestral, end_time: split_time}]}
  - {name: A, ancestors: [ancestral], epochs: [{start_size: size_A}]}
  - {name: B, ancestors: [ancestral], epochs: [{start_size: size_B}]}
migrations:
  - {source: B, dest: A, rate: migrants_to_A / size_A, start_time: contact_share * split_time}
  - {source: A, dest: B, rate: migrants_to_B / size_B, start_time: contact_share * split_time}
