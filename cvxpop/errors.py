"""The exceptions of cvxpop."""


class NotPolynomialError(ValueError):
    """The model holds an expression that is neither polynomial nor convex where it stands.

    The message names the subexpression and the constraint or objective that holds it.
    """


class TooLargeError(ValueError):
    """A model or a relaxation is beyond a stated limit."""


class InfeasibleError(Exception):
    """A proof of infeasibility. It travels inside the package only, and becomes a status."""
