"""Internal: `downscale`, from labelled fields to the numerics of `methods.downscaling` and back."""
