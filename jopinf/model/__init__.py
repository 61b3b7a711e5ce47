"""Terms and forms, the model pytree, and roll-outs through diffrax."""
