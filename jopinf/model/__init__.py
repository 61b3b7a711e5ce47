"""Terms and forms, what drives a run, and the model pytree."""
