"""Ready equations. They use only the library's public names, so each is also an example."""

from vem_petsc.models.shallow_water.boundaries import Discharge, Level, Outflow, Wall
from vem_petsc.models.shallow_water.friction import Manning, Voellmy
from vem_petsc.models.shallow_water.model import ShallowWater
from vem_petsc.models.shallow_water.records import Budget

__all__ = ["Budget", "Discharge", "Level", "Manning", "Outflow", "ShallowWater", "Voellmy", "Wall"]
