"""This module defines the exceptions of cvxpop."""


class NotPolynomialError(ValueError):
    """The model holds an expression that cvxpop cannot take where it stands, such as `ceil`.

    The message names the subexpression and the constraint or objective that holds it.
    """


class TooLargeError(ValueError):
    """A model or a relaxation exceeds a stated limit, or would not fit in the free memory."""


class InfeasibleError(Exception):
    """The model was proved infeasible. The package catches this, and reports it as a status.

    Its arguments are the proof and, if only one subproblem is at fault, that one's variables.
    """

    def __str__(self) -> str:
        return self.args[0]
