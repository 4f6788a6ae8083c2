"""The same likelihoods made quick for a CPU or an accelerator. `paths.choose` picks among them."""
