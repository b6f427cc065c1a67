"""Solve a seed's case by the library and by the oracle, and judge the outcome."""

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

from generated.cases import Case
from generated.steady import SteadyTrial
from generated.transient import TransientTrial
from generated.trial import Disagreement, NothingToCompare
from vem_petsc import ConvergenceError, FormError
from vem_petsc.fem.petsc.preconditioners import direct


@dataclass(frozen=True)
class Outcome:
    """The verdict is one of these.

    - "agrees": the library's result is the oracle's.
    - "refuses rightly": the library complains of a fault that the problem has.
    - "refuses": the library complains of a well-posed problem.
    - "is empty": there are too few free dofs to compare anything.
    - "DISAGREES": the library gives a wrong result without a complaint.
    """

    verdict: str
    detail: str = ""


def try_seed(seed, comm):
    case = Case.draw(seed)
    trial = TransientTrial(case, comm) if case.kind == "transient" else SteadyTrial(case, comm)
    solver_choice = contextlib.nullcontext()
    if case.method == "multigrid":
        solver_choice = mock.patch.multiple(direct, SMALL=0, _CHEAP=(0, 0))

    complaints = []
    disagreement = None
    with solver_choice, warnings.catch_warnings(record=True, action="always") as caught:
        try:
            getattr(trial, case.kind)()
        except (ConvergenceError, FormError) as error:
            complaints.append(str(error))
        except Disagreement as error:
            disagreement = str(error)
        except NothingToCompare:
            return Outcome("is empty")
    complaints += [str(warning.message) for warning in caught if _is_complaint(warning, trial)]

    if complaints:
        is_fair = trial.fair_complaint and trial.fair_complaint in complaints[0]
        return Outcome("refuses rightly" if is_fair else "refuses", complaints[0])
    if disagreement:
        return Outcome("DISAGREES", disagreement)
    if trial.is_singular:
        return Outcome("DISAGREES", "a singular system was solved in silence")
    return Outcome("agrees")


def _is_complaint(warning, trial):
    """Two warnings leave the result valid: of strong advection, and of a load with a mean."""
    message = str(warning.message)
    is_harmless = "Péclet" in message or ("load has mean" in message and trial.T.size)
    return issubclass(warning.category, UserWarning) and not is_harmless
