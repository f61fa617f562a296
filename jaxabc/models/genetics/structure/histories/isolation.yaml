description: A and B split, and have been apart since.
time_units: generations
metadata:
  priors:
    size_A: LogUniform(100, 1e5)
    size_B: LogUniform(100, 1e5)
    size_ancestral: LogUniform(100, 1e5)
    split_time: LogUniform(10, 1e5)
demes:
  - {name: ancestral, epochs: [{start_size: size_ancestral, end_time: split_time}]}
  - {name: A, ancestors: [ancestral], epochs: [{start_size: size_A}]}
  - {name: B, ancestors: [ancestral], epochs: [{start_size: size_B}]}
