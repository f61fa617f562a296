"""One algorithm a file, each an initial state and a step that the engine drives."""
