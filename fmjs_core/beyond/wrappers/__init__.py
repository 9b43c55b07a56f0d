"""What holds a certificate and forwards to it, one folder each. Begin at `wrapper`."""

from .equations.certificate import EquationCertificate
from .observer.certificate import ObserverCertificate
from .plans.certificate import PlanCertificate
from .wrapper import Wrapper

#: From the outermost to the innermost, which is the order in which a saved design is read.
WRAPPERS: tuple[type[Wrapper], ...] = (ObserverCertificate, PlanCertificate, EquationCertificate)
