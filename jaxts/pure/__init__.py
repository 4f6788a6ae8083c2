"""The pure functions. Each works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`."""
