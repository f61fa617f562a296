"""Simulators that are plain Python: `Model.from_python`.

The samplers' programs stay as they are, and reach the simulator by a callback. From the program
down to the user's function, a block of lanes passes through these modules:

- `simulator`: the JAX function that a model holds.
- `desk`: hands the callback to the thread that started the run, where Ctrl-C arrives.
- `host`: leaves out spare lanes and simulations already made, and reports failures.
- `dispatch`: cuts the rest into tasks for an executor.
- `children`: runs a task in a process that can be watched and killed.
- `worker`: calls the user's functions.
"""
