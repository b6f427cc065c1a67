"""An integrand as blocks of coefficients, with their stabilisation."""
