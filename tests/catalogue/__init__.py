"""Textbook formulations, each written once and solved by both DOLFINx and vem-petsc."""

from catalogue import diffusion, flow, mixed, nonlinear, plates, solids, transport, vector_calculus
from catalogue.formulation import FORMULATIONS

TOPICS = diffusion, transport, mixed, vector_calculus, flow, solids, plates, nonlinear

__all__ = ["FORMULATIONS", "TOPICS"]
