from .compute import Compute as Compute
from .data.trajectory import Trajectory as Trajectory
from .data.transform import Lift as Lift
from .data.transform import Transform as Transform
from .errors import ExtrapolationWarning as ExtrapolationWarning
from .errors import FitError as FitError
from .errors import FitWarning as FitWarning
from .fitting import fit as fit
from .learn.problem import Updates as Updates
from .learn.refinement import Refine as Refine
from .learn.selection import Selection as Selection
from .learn.selection import Status as Status
from .learn.tuning import Tune as Tune
from .learn.weights import Weights as Weights
from .measures import evaluate as evaluate
from .model.coefficients import Inputs as Inputs
from .model.coefficients import Interpolated as Interpolated
from .model.coefficients import Intervals as Intervals
from .model.coefficients import Params as Params
from .model.integrator import Integrator as Integrator
from .model.model import Model as Model
from .model.terms import Known as Known
from .model.terms import Term as Term
from .rom import ROM as ROM

__version__: str
