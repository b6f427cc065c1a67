"""The geometry of single cells: polygons, quadrature on them, and an orthonormal basis.

- `polygons` stores cells with straight or curved sides, and `interval` parametrises those sides.
- `frames` gives each cell coordinates in which it is not thin.
- `patches` cuts cells into quadrilaterals, by means of `ear_clipping`, `diagonals` and `coons`.
- `quadrature` puts Gauss points on the patches and the sides, and `basis` builds the polynomials.
"""
