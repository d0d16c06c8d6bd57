"""What Python and the native filter share."""

from odeml.native.records import Record, fields

FILTER, SMOOTH = range(2)
# A run ends at its last stop, where the flow needs the stiff stepper, or at a NaN.
THROUGH, STIFF, LOST = range(3)
# Sigma points lie this many standard deviations out, which matches a normal distribution's fourth moment.
REACH = 3**0.5


class Filtering(Record):
    """Every vector has `padded` numbers, and `root` is one for each column of the covariance's root.

    It goes from the stop at `position` to before `stop`; the `flow` has already been advanced there if `is_moved`.
    Each step adds vectors to `steps`: the means before and after it, and then the rows of the covariance before, of
    the covariance between before and after, and of that after. With `centres`, the equations are linearised around
    those, with the `roots` and their `inverses`. The smoother fills `smoothed` with means and covariances.
    """

    _fields_ = fields(
        "action n padded n_observables n_inputs is_extended position stop is_moved n_steps flow observer read_off "
        "times before after values noise mean root lower upper diffusion steps centres roots inverses smoothed "
        "value linear rest stack triangle scratch",
        "misfit",
    )
