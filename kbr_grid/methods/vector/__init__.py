"""Co-kriging of the two components of a vector field, with a rotational and a divergent part."""
