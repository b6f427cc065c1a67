"""The choices that make up a problem, drawn from a seed. `model.py` builds the problem."""

from dataclasses import dataclass, replace

import numpy as np

# In each table, a choice is drawn with a probability that is proportional to its weight.
EQUATIONS = {"diffusion": 3, "elasticity": 2, "stokes": 2, "darcy": 2, "species": 2}
KINDS = {"linear": 8, "jacobi": 1, "nonlinear": 3, "bounded": 1, "transient": 5, "eigen": 3}
STEPPERS = {"default": 6, "adaptive": 2, "bdf": 1, "beuler": 1, "cn": 1, "theta": 1, "alpha": 1}
STEPPERS |= {"arkimex": 1, "rosw": 1, "rk": 1, "ssp": 1}
GEOMETRIES = {"still": 6, "constant": 1, "function": 1, "smoothed": 3, "metric": 1}


@dataclass(frozen=True)
class Case:
    """All that a seed decides.

    Attributes:
        seed: The seed itself.
        ranks: The number of ranks that solve the problem.
        kind: The class of problem. A "bounded" one has an obstacle.
        equation: The PDE. "species" are two diffusing fields that exchange mass.
        order: The order k of the first field.
        cells: The kind of mesh.
        count: The number of cells along a side.
        stretch: The domain's width over its height.
        surface: The shape of the domain.
        size: The domain's width, which is the unit of length.
        distance: The domain's distance from the origin, in units of `size`.
        units: The unit of each of the two fields.
        factors: The number that multiplies each of the two equations.
        held: Where the Dirichlet conditions are. "walls" are the bottom and the top. For a vector,
            "rollers" fix one component on the left, and a "hinge" fixes one vertex.
        contrast: The factor by which the coefficient jumps in the middle of the domain.
        has_reaction: Whether the operator has a term of order zero.
        has_advection: Whether the operator has a term of first order.
        method: How the solver is chosen. With "stated" the script gives the null space, and with
            "seen" it looks at the solver before it solves.
        flaw: With "unstated", the script wrongly says that there is no null space.
        stepper: The time stepper.
        start: The initial time.
        history: The Dirichlet data are "smooth" in time, have a "jump", or start from "rest".
            With "restart", a new problem takes over halfway.
        mass: Where the time derivative acts: in the "whole" domain, in "half", or on its "rim".
        has_gradient: Whether the adjoint gradient is checked too.
        geometry: The surface is "still", is deformed by a "constant" or a "function", is a
            "smoothed" mesh, or has only a "metric".
    """

    seed: int
    ranks: int
    kind: str
    equation: str
    order: int
    cells: str
    count: int
    stretch: float
    surface: str
    size: float
    distance: float
    units: tuple[float, float]
    factors: tuple[float, float]  # Each multiplies one of the two equations.
    held: str
    contrast: float
    has_reaction: bool
    has_advection: bool
    method: str
    flaw: str | None
    stepper: str
    start: float
    history: str
    mass: str
    has_gradient: bool
    geometry: str = "still"

    @property
    def has_lagrange_vector(self):
        """Whether the first field is a vector of Cartesian components."""
        return self.equation in ("elasticity", "stokes")

    @property
    def is_closed(self):
        """Whether nothing can flow in or out freely, so that a pressure has no fixed level."""
        return self.held == "all" or self.surface == "sphere"

    @staticmethod
    def draw(seed):
        random = np.random.default_rng(seed)

        def pick(weights):
            values = list(weights)
            shares = np.array(list(weights.values())) / sum(weights.values())
            return values[random.choice(len(values), p=shares)]

        def power_of_ten(largest_exponent):
            if random.random() >= 0.6:
                return 1.0
            return float(10.0 ** random.integers(-largest_exponent, largest_exponent + 1))

        case = Case(
            seed=seed,
            ranks=pick({1: 88, 2: 5, 3: 6, 8: 1}),
            kind=pick(KINDS),
            equation=pick(EQUATIONS),
            order=pick({1: 5, 2: 5, 3: 3, 4: 2, 5: 1, 6: 1}),
            cells=pick({"triangles": 2, "squares": 3, "polygons": 3, "disk": 2}),
            count=int(random.integers(2, 5)),
            stretch=pick({1.0: 5, 4.0: 2, 30.0: 2}),
            surface=pick({"plane": 12, "tilted": 1, "hill": 2, "sphere": 2}),
            size=power_of_ten(5),
            distance=pick({0.0: 3, 100.0: 1, 5e4: 1}),
            units=(power_of_ten(12), power_of_ten(12)),
            factors=(power_of_ten(12), power_of_ten(12)),
            held=pick({"all": 3, "left": 2, "walls": 2, "rollers": 1, "hinge": 1, "none": 3}),
            contrast=pick({1.0: 3, 1e3: 1}),
            has_reaction=bool(random.random() < 0.3),
            has_advection=bool(random.random() < 0.25),
            method=pick({"default": 6, "multigrid": 4, "lu": 1, "bcgs": 1, "stated": 1, "seen": 1}),
            flaw=pick({None: 14, "unstated": 1}),
            stepper=pick(STEPPERS),
            start=pick({0.0: 2, 3.0: 2, -7.0: 1, 1e4: 1}),
            history=pick({"smooth": 3, "jump": 2, "rest": 1, "restart": 2}),
            mass=pick({"whole": 4, "half": 1, "rim": 1}),
            has_gradient=bool(random.random() < 0.4),
        )

        # New choices are drawn last, so that most seeds keep their problems.
        equation = pick({"maxwell": 1, case.equation: 12, "plate": 1})
        geometry = pick(GEOMETRIES)

        case = replace(case, equation=equation)
        case = _suit_the_kind(case)
        case = _suit_the_equation(case)
        case = _suit_the_mesh(case)
        return replace(case, geometry=geometry) if _can_have(case, geometry) else case


def _suit_the_kind(case):
    """Replace the choices that do not go with the class of problem."""
    if case.kind == "bounded":
        case = replace(case, equation="diffusion", has_advection=False)
    if case.kind == "eigen":
        equal_factors = (case.factors[0],) * 2  # The forms must be symmetric.
        case = replace(case, has_advection=False, has_reaction=False, factors=equal_factors)
    if case.kind == "eigen" and case.equation == "plate":
        case = replace(case, held="all")

    # A vector's forms on a surface take seconds to prepare, so only a few such cases are kept.
    if case.has_lagrange_vector and case.surface != "plane":
        if case.kind == "linear" and case.surface != "hill" and case.seed % 2:
            case = replace(case, order=min(case.order, 3), held="none")
        else:
            case = replace(case, surface="plane")

    if case.kind == "jacobi" and case.equation in ("stokes", "darcy", "maxwell", "plate"):
        case = replace(case, kind="linear")
    if case.kind != "linear":
        case = replace(case, flaw=None)
    return case


def _suit_the_equation(case):
    """Replace the choices that do not go with the equation."""
    if case.equation not in ("diffusion", "species"):
        case = replace(case, has_advection=False)
    if case.equation != "diffusion":
        case = replace(case, mass="whole")
    if case.equation in ("stokes", "plate"):
        case = replace(case, order=max(case.order, 2))
    if case.equation == "plate":
        # On thinner cells, the oracle finds the plate's matrix singular.
        case = replace(case, surface="plane", stretch=min(case.stretch, 4.0))

    # Without a reaction, Maxwell's operator would leave gradients free, and a plate its tilt.
    if case.equation == "maxwell" or (case.equation == "plate" and case.held != "all"):
        case = replace(case, has_reaction=True)
    return case


def _suit_the_mesh(case):
    """Replace the choices that do not go with a round domain, and keep costly problems small."""
    if case.surface == "sphere":
        case = replace(case, held="none", distance=0.0, cells="polygons", stretch=1.0)
    if case.surface == "sphere" and case.mass == "rim":
        case = replace(case, mass="whole")
    if case.cells == "disk":
        case = replace(case, stretch=1.0)
    if case.cells == "disk" and case.held in ("walls", "rollers"):
        case = replace(case, held="all")

    if case.order > 3 or case.kind == "transient":
        case = replace(case, count=min(case.count, 3))
    if case.order > 3 and case.has_lagrange_vector:
        case = replace(case, count=2)
    return case


def _can_have(case, geometry):
    """Whether the null space of `Model` still holds if the surface is given in this way."""
    if geometry == "metric":
        return case.surface == "plane" and case.equation in ("diffusion", "species", "darcy")
    if geometry == "smoothed":
        return case.surface == "sphere" and not case.has_lagrange_vector
    if geometry == "function":
        return case.surface == "plane" or not case.has_lagrange_vector
    return True
