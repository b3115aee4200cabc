"""`along`: a background for each step of a series, made from its other steps.

    z_t(x) = b_t(x) + r_t(x)

The background b_t is a regression of the step on the others, band by band, and the residual r_t is kriged as a single
field is. `background` is the way in for grids, and `stations` for stations.
"""
