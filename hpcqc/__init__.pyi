# The public names. lazy_loader reads this file at run time, and imports each name on its first use.

from .commands.campaign import campaign as campaign
from .commands.experiments import experiments as experiments
from .commands.functions import check as check
from .commands.functions import evaluate as evaluate
from .commands.functions import example as example
from .commands.functions import export as export
from .commands.functions import shortest as shortest
from .commands.objective import Objective as Objective
from .commands.plots.plot import plot as plot
from .job.job import Job as Job
from .search.results.result import Result as Result
from .search.run.optimize import optimize as optimize
from .studies.assessment import assess as assess
from .studies.calibration.calibrate import calibrate as calibrate
from .studies.campaign.folder import load as load
from .studies.hessian.run import hessian as hessian

__version__: str
